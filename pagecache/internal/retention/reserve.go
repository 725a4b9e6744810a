package retention

// A Reserve divides the log's free room between writers and reclaim. It is not
// safe for concurrent use.
//
//	0         floor        floor+pace        trigger
//	+---------+------------+-----------------+------------>
//	| reclaim | lent out   | writers, while  | writers
//	| alone   | bit by bit | reclaim runs    | alone
type Reserve struct {
	floor, pace, trigger int64
	lent                 int64
}

// NewReserve returns the reserve for a log of that geometry.
func NewReserve(capacity, pageBytes int64) *Reserve {
	// A whole page may have to be copied just after the largest record came in,
	// and copies pack a little worse than their originals.
	r := &Reserve{floor: pageBytes*5/4 + capacity/512, pace: capacity / 128}
	r.trigger = r.floor + r.pace + max(pageBytes/2, capacity/256)
	return r
}

// Low reports whether reclaim should run.
func (r *Reserve) Low(room int64) bool { return room < r.trigger }

// Admits reports whether a writer may append.
func (r *Reserve) Admits(room int64) bool { return room > r.floor+r.pace-r.lent }

// Reclaimed accounts for one page. Through a long run of pages that are all
// worth keeping, writers go on at a fraction of the speed of copying.
func (r *Reserve) Reclaimed(copied, freed int64) {
	r.lent = min(max(r.lent+copied/64-freed/2, 0), r.pace)
}
