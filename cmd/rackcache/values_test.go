package main

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/alecthomas/kong"
)

func decodeWords[T any](text string) (list wordList[T], err error) {
	err = list.Decode(&kong.DecodeContext{Scan: kong.ScanFromTokens(kong.Token{Type: kong.FlagValueToken, Value: text})})
	return list, err
}

// readsBack requires that a list, as config check prints its items, means the same again.
func readsBack[T comparable](t *testing.T, text string) wordList[T] {
	list, err := decodeWords[T](text)
	if err != nil {
		return nil
	}
	var printed []string
	for _, item := range list {
		printed = append(printed, fmt.Sprint(item))
	}
	if again, err := decodeWords[T](strings.Join(printed, ",")); err != nil || list == nil || !slices.Equal(again, list) {
		t.Fatalf("%q gives %v, which gives %v and %v", text, list, again, err)
	}
	return list
}

func FuzzListsOfValues(f *testing.F) {
	for _, seed := range []string{"", "*:8080, [::1]:1", "10.1.2.3/8 ::ffff:10.0.0.1 fe80::1%eth0", "::ffff:10.0.0.0/104", "a, media-*"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		readsBack[pattern](t, text)
		for _, a := range readsBack[address](t, text) {
			if host, _, err := net.SplitHostPort(string(a)); err != nil || host == "*" {
				t.Fatalf("%q cannot be listened on", a)
			}
		}
		for _, n := range readsBack[network](t, text) {
			// Peers are compared in their IPv4 form, where they have one.
			if !n.Contains(n.Addr().Unmap()) {
				t.Fatalf("%v can match no peer", n)
			}
		}
	})
}
