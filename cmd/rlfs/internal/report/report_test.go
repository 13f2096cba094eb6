package report

import (
	"strings"
	"testing"

	"github.com/mattn/go-runewidth"

	"github.com/rlfs/rlfs/shm"
)

func sample() *Survey {
	holder := shm.Lock{Range: shm.Range{Start: 0, End: 99}, Type: shm.Write, Identity: shm.Identity{PID: 7}, Owner: 1, Command: "bad\x1b[2J"}
	waiter := shm.Lock{Range: shm.Range{Start: 50, End: shm.Infinity}, Waiting: true, Identity: shm.Identity{PID: 8}, Owner: 2, Command: "日本語"}
	return &Survey{files: []*file{{path: "/a/long/way/down/to/the\nfile.db", entries: []entry{
		{Lock: holder, user: "root", age: 3},
		{Lock: waiter, user: "root", age: 200, waitsFor: []process{{7, holder.Command}}},
	}}}}
}

func TestTable(t *testing.T) {
	const want = `PATH                              STATE    TYPE   RANGE  PID  COMMAND     USER  AGE   NOTE
/a/long/way/down/to/the\nfile.db  held     write  0+100  7    bad\x1b[2J  root  3.0s
/a/long/way/down/to/the\nfile.db  waiting  read   50+0   8    日本語      root  3m    waits for 7 (bad\x1b[2J)
`
	if got := sample().Table(Screen{}); got != want {
		t.Fatalf("got\n%s", got)
	}
}

func TestEveryWidthFitsAndStaysText(t *testing.T) {
	for width := 20; width < 140; width++ {
		screen := Screen{Width: width, utf8: width%2 == 0}
		for line := range strings.SplitSeq(sample().Table(screen)+sample().Map(screen), "\n") {
			if runewidth.StringWidth(line) > width || strings.Contains(line, "\x1b") {
				t.Fatalf("at width %d: %q", width, line)
			}
		}
	}
}

func TestKernelLocksAreToldFromMirrors(t *testing.T) {
	table := []shm.Lock{{Range: shm.Range{Start: 0, End: 9}, Type: shm.Write}, {Range: shm.Range{Start: 10, End: 19}, Type: shm.Write}}
	for line, want := range map[string]bool{
		"1: OFDLCK ADVISORY  WRITE -1 fe:00:12 0 19":  true,
		"1: OFDLCK ADVISORY  WRITE -1 fe:00:12 0 EOF": false,
		"1: OFDLCK ADVISORY  READ -1 fe:00:12 0 9":    false,
		"1: FLOCK  ADVISORY  WRITE 42 fe:00:12 0 9":   false,
	} {
		if l, ok := parseKernelLock(line); !ok || l.file.Ino != 12 || l.mirrors(table) != want {
			t.Errorf("%s: read as %+v", line, l)
		}
	}
	if _, ok := parseKernelLock("1: -> POSIX  ADVISORY  WRITE 42 fe:00:12 0 9"); ok {
		t.Error("a waiter is read as a lock")
	}
}
