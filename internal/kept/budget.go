package kept

import "sync/atomic"

// freeBytes of each answer take nothing from the budget, so that a redirect or a small page always has room.
const freeBytes = 16 << 10

// Budget bounds the memory of the answers that are being recorded, or sent again. The zero Budget is ready for use.
type Budget struct{ taken atomic.Int64 }

// Share is one answer's part of a Budget.
type Share struct {
	of    *Budget
	limit int64
	taken atomic.Int64
}

// NewShare takes nothing yet. The limit is that of the whole budget, which a reload may change.
func (b *Budget) NewShare(limit int) *Share { return &Share{of: b, limit: int64(limit)} }

// GrowTo reports whether there is room for an answer of this size. It does not wait for any.
func (s *Share) GrowTo(size int) bool {
	more := int64(size-freeBytes) - s.taken.Load()
	if more <= 0 {
		return true
	}
	if s.of.taken.Add(more) > s.limit {
		s.of.taken.Add(-more)
		return false
	}
	s.taken.Add(more)
	return true
}

// Close may be called more than once.
func (s *Share) Close() { s.of.taken.Add(-s.taken.Swap(0)) }
