package ownership

import (
	"testing"

	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/sys/text"
	"github.com/rlfs/rlfs/internal/table"
)

func TestDecide(t *testing.T) {
	rules, err := ParseRules([]string{"process:*.p", "Description:*.d", "auto:not.p"}, "/mnt")
	if err != nil {
		t.Fatal(err)
	}
	some, walWriter := table.Range{Start: 0, End: 9}, table.Range{Start: 120, End: 120}
	const takes, asks, idle, busy = true, false, true, false
	for name, c := range map[string]struct {
		before      Mode
		path        string
		at          table.Range
		takes, idle bool
		want        Mode
	}{
		"the default":                         {0, "f", some, takes, idle, Auto},
		"a glob":                              {0, "sub/f.p", some, takes, busy, Process},
		"the last match wins":                 {0, "not.p", some, takes, idle, Auto},
		"a file with locks keeps its mode":    {Process, "renamed", some, takes, busy, Process},
		"an idle one is judged again":         {Process, "renamed", some, takes, idle, Auto},
		"but not at a query":                  {Process, "renamed", some, asks, idle, Process},
		"SQLite's database":                   {Auto, "f", dblocks.UsualLockPage.Shared(), takes, busy, SQLite},
		"a query does not mark it":            {Auto, "f", dblocks.UsualLockPage.Shared(), asks, busy, Auto},
		"SQLite's index":                      {0, "f-shm", walWriter, takes, idle, SQLite},
		"those bytes of another file":         {0, "f", walWriter, takes, idle, Auto},
		"other bytes of the index":            {0, "f-shm", table.Range{Start: 120, End: 129}, takes, idle, Auto},
		"description makes no such exception": {0, "f.d", dblocks.UsualLockPage.Shared(), takes, idle, Description},
	} {
		request := Request{Range: c.at, Takes: c.takes, Path: func() string { return c.path }, Idle: func() bool { return c.idle }}
		if scope, mode := rules.Decide(c.before, &request); mode != c.want || scope != c.want.scope() {
			t.Errorf("%s: got scope %d and mode %d, want %d", name, scope, mode, c.want)
		}
		request.Flock = true
		if scope, mode := rules.Decide(c.before, &request); mode != c.before || scope != table.SameDescription {
			t.Errorf("%s, by flock: got scope %d and mode %d", name, scope, mode)
		}
	}
}

func TestOnClose(t *testing.T) {
	for _, c := range []struct {
		mode   Mode
		closer Closer
		how    table.CloseKind
		ends   bool
	}{
		{Auto, TakerItself, table.Abandoned, false}, {Description, TakerItself, table.ClosedByTaker, false}, {Process, TakerItself, table.ClosedByTaker, true},
		{SQLite, TakerItself, table.ClosedByTaker, true}, {SQLite, Another, table.ClosedByOther, false},
		{Auto, ItsProcess, table.ClosedByTaker, false}, {Process, ItsProcess, table.ClosedByTaker, false}, {Process, Another, table.ClosedByOther, false},
	} {
		if how, ends := OnClose(c.mode, c.closer); how != c.how || ends != c.ends {
			t.Errorf("%+v: got %d, %v", c, how, ends)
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

func TestTheCureMatchesItsFileAlone(t *testing.T) {
	const name = "dir/a*[1]{x}"
	rule := text.OwnerRule("/" + name)
	rules, err := ParseRules([]string{rule[len("--owner '") : len(rule)-1]}, "/mnt")
	if err != nil || rules.modeOf(func() string { return name }) != Process || rules.modeOf(func() string { return "dir/ab1x" }) != Auto {
		t.Fatalf("%s: %v", rule, err)
	}
}

func TestExpansionsCountsBraces(t *testing.T) {
	for pattern, want := range map[string]int{"*.db": 1, "a,b": 1, "{a,b}{c,d,e}": 6, "{a,{b,c}{d,e}}": 5, `\{a,b\}`: 1, "[{,}]{a,b}": 2} {
		if got := expansions(pattern); got != want {
			t.Errorf("%s: got %d, want %d", pattern, got, want)
		}
	}
}

func TestACloseWithoutAnUnlockLeavesNoMoreHoldsInDoubtThanLocks(t *testing.T) {
	doubt := Doubt{Among: []uint64{1, 2, 3}, Holds: 2}
	for want, holders := range [][]uint64{{}, {1}, {1, 2, 3}, {1, 2, 4}} {
		if got := doubt.Count(holders); got != want {
			t.Errorf("%v stand for %d holds, want %d", holders, got, want)
		}
	}
}
