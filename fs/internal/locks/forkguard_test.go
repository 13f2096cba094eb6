package locks

import (
	"testing"
	"time"
)

func TestInherits(t *testing.T) {
	const taker, tick = 100, 50
	taken := tick*10*time.Millisecond + 3*time.Millisecond
	for name, c := range map[string]struct {
		child birth
		mark  uint32
		want  bool
	}{
		"born a tick later":       {birth{200, tick + 1}, 300, true},
		"born a tick earlier":     {birth{400, tick - 1}, 300, false},
		"next pid in the tick":    {birth{301, tick}, 300, true},
		"the marked pid":          {birth{300, tick}, 300, false},
		"earlier pid in the tick": {birth{299, tick}, 300, false},
		"pids wrapped after":      {birth{301, tick}, 32767, true},
		"pids wrapped before":     {birth{32767, tick}, 301, false},
		"no mark":                 {birth{301, tick}, unmarked, false},
	} {
		l := lineage{map[int]birth{taker: c.child}, 32768}
		if got := l.inherits(taker, taken, c.mark); got != c.want || l.inherits(taker+1, 0, c.mark) {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func TestGlobs(t *testing.T) {
	for _, c := range []struct {
		pattern, path string
		want          bool
	}{
		{"*.db", "a.db", true}, {"*.db", "deep/er/a.db", true}, {"*.db", "a.db/x", false},
		{"sub/*", "sub/a", true}, {"sub/*", "sub/deep/a", false}, {"sub/*", "other/sub/a", false},
		{"sub/**", "sub/deep/a", true}, {"sub/", "sub/deep/a", true}, {"/a", "a", true}, {"/a", "sub/a", false},
		{"/mnt/rl/sub/*", "sub/a", true}, {"*.{db,mdb}", "a.mdb", true}, {"*", "sub/.hidden\n\xff", true},
	} {
		if glob, err := ParseGlob(c.pattern, "/mnt/rl"); err != nil || glob.Match(c.path) != c.want {
			t.Errorf("%q on %q: want %v (%v)", c.pattern, c.path, c.want, err)
		}
	}
}
