package blockdev

import (
	"bytes"
	"fmt"
)

const (
	// signatureZoneBytes at each end of a device hold every signature below.
	signatureZoneBytes = 8 << 20

	// A device up to fullScanBytes is read whole before it is called blank.
	// A larger one is read at both ends and at sampleCount places between.
	fullScanBytes = 4 << 30
	sampleCount   = 4096
	sampleBytes   = 256 << 10
)

// A signature is a magic string at one of a few offsets.
type signature struct {
	name    string
	magic   string
	offsets []int64
}

const mdMagic = "\xfc\x4e\x2b\xa9"

// Containers come before what they may hold, and the boot sector's weak magic last.
var leadingSignatures = []signature{
	{"a Linux RAID member", mdMagic, []int64{0, 4096}},
	{"a LUKS encrypted volume", "LUKS\xba\xbe", []int64{0}},
	{"a LUKS encrypted volume", "SKUL\xba\xbe", []int64{16 << 10, 32 << 10, 64 << 10}},
	{"an LVM physical volume", "LVM2 001", []int64{24, 536, 1048, 1560}},
	{"a bcache device", "\xc6\x85\x73\xf6\x4e\x1a\x45\xca", []int64{4120}},
	{"a Ceph BlueStore volume", "bluestore block device", []int64{0}},
	{"a GPT partition table", "EFI PART", []int64{512, 4096}},
	{"an XFS file system", "XFSB", []int64{0}},
	{"a Btrfs file system", "_BHRfS_M", []int64{65600}},
	{"a ZFS pool member", "\x0c\xb1\xba\x00\x00\x00\x00\x00", []int64{128 << 10, 132 << 10}},
	{"an F2FS file system", "\x10\x20\xf5\xf2", []int64{1024}},
	{"an NTFS file system", "NTFS    ", []int64{3}},
	{"an exFAT file system", "EXFAT   ", []int64{3}},
	{"a FAT file system", "FAT32   ", []int64{82}},
	{"a FAT file system", "FAT1", []int64{54}},
	{"an ISO 9660 file system", "CD001", []int64{32769}},
	{"a SquashFS file system", "hsqs", []int64{0}},
	{"swap space", "SWAPSPACE2", []int64{4086, 16374, 65526}},
	{"an ext2, ext3 or ext4 file system", "\x53\xef", []int64{1080}},
	{"an MBR partition table", "\x55\xaa", []int64{510}},
}

func trailingSignatures(size int64) []signature {
	return []signature{
		{"a Linux RAID member", mdMagic, []int64{size&^0xffff - 64<<10, AlignDown(size - 8<<10)}},
		{"a GPT partition table", "EFI PART", []int64{size - 512, size - 4096}},
	}
}

// LeadingSignature names the file system, partition table or volume whose
// signature is in the first 256 KiB of the device, or returns "".
func LeadingSignature(device Device) (string, error) {
	return findSignature(device, leadingSignatures)
}

// Contents names what a device holds, such as "an XFS file system". It returns
// "" only for a blank one, where each sector is all zeros or, as some erased
// flash reads, all ones.
func Contents(device Device) (string, error) {
	name, err := findSignature(device, append(trailingSignatures(device.Size()), leadingSignatures...))
	if name != "" || err != nil {
		return name, err
	}
	return findData(device)
}

func findSignature(device Device, signatures []signature) (string, error) {
	sector := NewBuffer(Alignment)
	for _, s := range signatures {
		for _, offset := range s.offsets {
			if offset < 0 || offset >= device.Size() {
				continue
			}
			if err := device.Read(sector, AlignDown(offset)); err != nil {
				return "", err
			}
			if bytes.HasPrefix(sector[offset%Alignment:], []byte(s.magic)) {
				return s.name, nil
			}
		}
	}
	return "", nil
}

func findData(device Device) (string, error) {
	end := AlignUp(device.Size())
	if file, ok := device.(*File); ok && file.block {
		end = AlignDown(device.Size())
	}
	buffer := NewBuffer(signatureZoneBytes)
	for offset := int64(0); offset < end; {
		length := min(signatureZoneBytes, end-offset)
		next := offset + length
		if lastZone := end - signatureZoneBytes; end > fullScanBytes && offset > 0 && offset < lastZone {
			length, next = sampleBytes, min(offset+AlignDown(end/sampleCount), lastZone)
		}
		if err := device.Read(buffer[:length], offset); err != nil {
			return "", err
		}
		for at := int64(0); at < length; at += Alignment {
			if !isBlank(buffer[at : at+Alignment]) {
				return fmt.Sprintf("data of an unknown kind (near byte %d)", offset+at), nil
			}
		}
		offset = next
	}
	return "", nil
}

func isBlank(sector []byte) bool {
	return (sector[0] == 0 || sector[0] == 0xff) && bytes.Equal(sector[1:], sector[:len(sector)-1])
}
