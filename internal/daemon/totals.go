package daemon

import (
	"sync"

	"pepd/intercept"
	"pepd/internal/engine/datapath"
)

// radioTotals are all that the workers share.
type radioTotals struct {
	mu   sync.Mutex
	sums map[radio]*radioTotal
}

type radio struct {
	link string
	port datapath.Interface
}

type radioTotal struct {
	mu  sync.Mutex
	sum datapath.SplitBytes
}

// A sharedKernel is a datapath.SharedNetwork.
type sharedKernel struct {
	*intercept.Kernel
	*radioTotals
}

func (t *radioTotals) RadioTotal(link string, port datapath.Interface) datapath.RadioTotal {
	t.mu.Lock()
	defer t.mu.Unlock()
	key := radio{link, port}
	if t.sums[key] == nil {
		t.sums[key] = &radioTotal{}
	}
	return t.sums[key].add
}

func (t *radioTotal) add(b datapath.SplitBytes) datapath.SplitBytes {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.sum = t.sum.Plus(b)
	return t.sum
}
