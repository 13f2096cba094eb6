package scan

import (
	"cmp"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/rlfs/rlfs/internal/table"
)

// A look is one reading of some processes. They are not read at one instant, so it may see what never was.
type look struct {
	views  *views
	tables *tables
	// progress rises while any process is being read.
	progress atomic.Int64

	processes []*process // by pid
	// unseen has the processes that could not be read, with the reason.
	unseen map[int]error
}

const (
	// maxReaders bounds the processes that are read at once.
	maxReaders = 32
	// stallTime is how long a look goes on with no progress. A read of /proc waits for a process that is in
	// the middle of an exec, and that process may wait for a dead mount.
	stallTime = time.Second
)

var errStalled = errors.New("it is stuck in the kernel")

func takeLook(views *views, pids []int) *look {
	l := &look{views: views, tables: newTables(), unseen: map[int]error{}}
	type reading struct {
		pid     int
		process *process
		err     error
	}
	queue := make(chan int, len(pids))
	for _, pid := range pids {
		queue <- pid
		l.unseen[pid] = errStalled
	}
	close(queue)
	readings := make(chan reading, len(pids))
	for range min(len(pids), maxReaders) {
		go func() {
			for pid := range queue {
				p, err := l.readProcess(pid)
				if err == nil && !p.servesFUSE {
					l.findConnections(p)
					l.examineLocked(p)
				}
				l.progress.Add(1)
				readings <- reading{pid, p, err}
			}
		}()
	}

	ticker := time.NewTicker(stallTime / 4)
	defer ticker.Stop()
	for left, last, idleTicks := len(pids), int64(0), 0; left > 0 && idleTicks < 4; {
		select {
		case r := <-readings:
			left--
			l.add(r.pid, r.process, r.err)
		case <-ticker.C:
			idleTicks++
			if now := l.progress.Load(); now != last {
				last, idleTicks = now, 0
			}
		}
	}
	slices.SortFunc(l.processes, func(a, b *process) int { return cmp.Compare(a.pid, b.pid) })
	return l
}

func (l *look) add(pid int, p *process, err error) {
	delete(l.unseen, pid)
	switch {
	case err == errGone:
	case err != nil:
		l.unseen[pid] = err
	case !p.servesFUSE:
		// The other descriptors are of no more use, and there may be very many.
		p.descriptors = slices.DeleteFunc(p.descriptors, func(d *descriptor) bool { return !d.isRegular })
		l.processes = append(l.processes, p)
	}
}

// examineLocked examines the descriptors that have locks, or may have some on an rlfs mount.
func (l *look) examineLocked(p *process) {
	var hasTable map[uint64][]table.Key
	if len(p.descriptors) > 0 {
		hasTable = l.tables.keys()
	}
	for _, d := range p.descriptors {
		if len(d.locks) > 0 || hasTable[d.inode.Ino] != nil {
			l.examine(d)
		}
	}
}
