package splitter

// Dormant returns how many flows are.
func (s *Splitter) Dormant() (n int) {
	for _, g := range s.legs {
		if g.conn == nil {
			n++
		}
	}
	return n / 2
}
