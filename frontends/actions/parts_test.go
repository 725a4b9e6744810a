package actions

import (
	"testing"

	"rackcache/blockdev/testbed"
)

func TestAnUploadThatGoesOnKeepsItsEarlierParts(t *testing.T) {
	j, archive := newJob(t, Settings{}), testbed.Content(1, 8*testbed.MiB)
	route := j.reserve("slow")
	for offset := 0; offset < len(archive); offset += testbed.MiB {
		j.patch(route, offset, archive[offset:][:testbed.MiB]).Is(204)
		j.Churn(capacity / 4)
	}
	j.commit(route, len(archive)).Is(201)
}
