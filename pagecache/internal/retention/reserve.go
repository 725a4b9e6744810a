package retention

const (
	// copiesPerUpload is how many bytes reclaim may copy for each that was uploaded,
	// unless writers wait for it. It matches the share at which a page is retained.
	copiesPerUpload = 7
	// A run of retained pages is at most promisedShare of the log. Lending one part in
	// pagesPerLentPage of each makes the paced room, 1/128 of the log, last to its end.
	pagesPerLentPage = 108
)

// A Reserve divides the log's free room between writers and reclaim. It is not
// safe for concurrent use.
//
//	0         floor        floor+paced       trigger
//	+---------+------------+-----------------+------------>
//	| reclaim | lent out   | writers, while  | writers
//	| alone   | bit by bit | reclaim runs    | alone
//
// Reclaim passes retained pages far faster than writers fill new ones, but gains no room
// from them. The two middle parts carry the writers through such a run.
type Reserve struct {
	pageBytes             int64
	floor, paced, trigger int64
	lent                  int64
	copyCredit            int64
}

// NewReserve returns the reserve for a log of that geometry.
func NewReserve(g Geometry) *Reserve {
	// A whole page may have to be copied just after the largest record came in,
	// and copies pack a little worse than their originals.
	r := &Reserve{pageBytes: g.PageBytes, floor: g.PageBytes*5/4 + g.Capacity/512, paced: g.Capacity / 128}
	r.trigger = r.floor + r.paced + max(g.PageBytes/2, g.Capacity/64)
	return r
}

// Low reports whether the log needs more room.
func (r *Reserve) Low(room int64) bool { return room < r.trigger }

// Ample reports whether the log has more room than reclaim would make.
func (r *Reserve) Ample(room int64) bool { return room > r.trigger+r.pageBytes }

// Admits reports whether a writer may append.
func (r *Reserve) Admits(room int64) bool { return room > r.floor+r.paced-r.lent }

// AboveFloor reports whether there is more room than reclaim itself needs.
func (r *Reserve) AboveFloor(room int64) bool { return room > r.floor }

// CopiesFit reports whether reclaim may begin copies of that size. A power cut that tears
// them wastes the room that they took, so they must leave some for retain records: with
// those, reclaim can still pass full pages and reach one that needs few copies or none.
func CopiesFit(copyBytes, room, pageBytes int64) bool {
	return copyBytes+min(pageBytes/8, room/2) <= room
}

// Uploaded accounts for a writer's record.
func (r *Reserve) Uploaded(bytes int64) {
	r.copyCredit = min(r.copyCredit+copiesPerUpload*bytes, r.pageBytes)
}

// MayCopy reports whether uploads have earned reclaim another page. So a reserve that
// a long run has drained fills again along with the uploads, and not in one burst.
func (r *Reserve) MayCopy() bool { return r.copyCredit >= 0 }

// Reclaimed accounts for one page, after which the log has that much room.
func (r *Reserve) Reclaimed(outcome Outcome, room int64) {
	r.copyCredit = max(r.copyCredit-outcome.CopiedBytes, -2*r.pageBytes)
	switch {
	case room > r.floor+r.paced+r.pageBytes:
		r.lent = 0
	case outcome.Retained:
		r.lent = min(r.lent+r.pageBytes/pagesPerLentPage, r.paced)
	default:
		r.lent = max(r.lent-outcome.FreedBytes(r.pageBytes)/16, 0)
	}
}
