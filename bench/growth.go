package main

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"io"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"rackcache/bench/internal/traffic"
)

// growth sets each kind of long request, at its usual size, beside one ten times that.
func growth(r *run) error {
	printHeader("Request", "Usual size", "CPU for one", "At ten times the size", "Ratio", "Peak RSS of each")
	for _, c := range []struct {
		name    string
		usual   int
		prepare func(items int) preparer
	}{
		{"A result with a tree of files", 2000, treeChecks}, {"BatchReadBlobs", 500, batchReads},
		{"A block list", 500, blockLists}, {"Buck's multi-fetch", 100, multiFetches},
	} {
		var milliseconds [2]float64
		var peaks [2]int64
		for i, items := range [...]int{c.usual, 10 * c.usual} {
			err := r.with(r.rackcache(), func(s *instance) error {
				taken, err := r.measure(s, c.prepare(items), 1)
				if err == nil {
					milliseconds[i] = 1000 / taken.PerCPUSecond()
					peaks[i], err = s.memory("VmHWM")
				}
				return err
			})
			if err != nil {
				return err
			}
		}
		printRow(c.name, count(float64(c.usual)), fmt.Sprintf("%.2f ms", milliseconds[0]), fmt.Sprintf("%.2f ms", milliseconds[1]),
			fmt.Sprintf("%.1f", milliseconds[1]/milliseconds[0]), size(peaks[0])+", "+size(peaks[1]))
	}
	return nil
}

func treeChecks(files int) preparer {
	return withBlobs(files, func(r *run, conn *grpc.ClientConn, stored []blob) (operation, error) {
		root := &repb.Directory{}
		for i, b := range stored {
			root.Files = append(root.Files, &repb.FileNode{Name: fmt.Sprintf("%06d", i), Digest: digestOf(b)})
		}
		tree, err := proto.Marshal(&repb.Tree{Root: root})
		if err != nil {
			return nil, err
		}
		digest := &repb.Digest{Hash: fmt.Sprintf("%x", sha256.Sum256(tree)), SizeBytes: int64(len(tree))}
		upload := &repb.BatchUpdateBlobsRequest{Requests: []*repb.BatchUpdateBlobsRequest_Request{{Digest: digest, Data: tree}}}
		client, result := repb.NewActionCacheClient(conn), &repb.ActionResult{OutputDirectories: []*repb.OutputDirectory{{Path: "out", TreeDigest: digest}}}
		if _, err = repb.NewContentAddressableStorageClient(conn).BatchUpdateBlobs(r.ctx, upload); err == nil {
			_, err = client.UpdateActionResult(r.ctx, &repb.UpdateActionResultRequest{ActionDigest: digest, ActionResult: result})
		}
		return func() error {
			reply, err := client.GetActionResult(r.ctx, &repb.GetActionResultRequest{ActionDigest: digest})
			return sameMessage(reply, result, err)
		}, err
	})
}

func batchReads(blobs int) preparer {
	return withBlobs(blobs, func(r *run, conn *grpc.ClientConn, stored []blob) (operation, error) {
		client, request := repb.NewContentAddressableStorageClient(conn), &repb.BatchReadBlobsRequest{}
		for _, b := range stored {
			request.Digests = append(request.Digests, digestOf(b))
		}
		return func() error {
			reply, err := client.BatchReadBlobs(r.ctx, request)
			for i := 0; i < len(stored) && err == nil; i++ {
				if b := stored[i]; len(reply.GetResponses()) != len(stored) || !bytes.Equal(reply.GetResponses()[i].GetData(), b.Slice(0, b.Size)) {
					err = traffic.ErrWrongBytes
				}
			}
			return err
		}, nil
	})
}

func repeating(operate operation) workload {
	return workload{newClient: func() operation { return operate }}
}

func blockLists(blocks int) preparer {
	return func(_ *run, s *instance) (workload, error) {
		// An archive does not shrink. A block that did would be one small record, which a list copies.
		client, block, list := actions{traffic.Dial(s.address)}, traffic.NewFamily(65*kib).Fresh().Slice(0, 65*kib), []byte("<BlockList>")
		path, err := client.call("CreateCacheEntry", "key")
		for number := 0; number < blocks && err == nil; number++ {
			err = client.Do("PUT", fmt.Sprintf("%s&comp=block&blockid=%08d", path, number), "", io.Discard, block)
			list = fmt.Appendf(list, "<Latest>%08d</Latest>", number)
		}
		list = append(list, "</BlockList>"...)
		return repeating(func() error { return client.Do("PUT", path+"&comp=blocklist", "", io.Discard, list) }), err
	}
}

func multiFetches(keys int) preparer {
	return func(r *run, s *instance) (workload, error) {
		f, err := r.fill(overBuck(true), s, kib, keys)
		// In the compact protocol: {1: MULTI_FETCH, 103: {1: [{1: key}, ...]}}.
		request, want := binary.AppendUvarint([]byte("\x15\xcc\x01\x0c\xce\x01\x19\xfc"), uint64(keys)), []byte(nil)
		for _, b := range f.First(keys) {
			request, want = fmt.Appendf(request, "\x18\x40%s\x00", b.Hash), append(want, b.Slice(0, b.Size)...)
		}
		client, request := traffic.Dial(s.address), append(request, 0, 0)
		return repeating(func() error {
			var payloads bytes.Buffer
			err := client.Do("POST", "/hybrid_thrift", "", &afterSection{payload: &payloads}, binary.BigEndian.AppendUint32(nil, uint32(len(request))), request)
			if err == nil && !bytes.Equal(payloads.Bytes(), want) {
				return traffic.ErrWrongBytes
			}
			return err
		}), err
	}
}
