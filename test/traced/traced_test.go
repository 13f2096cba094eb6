// Package traced has the tests of the tracer that need nothing but Go, so that the arm64 guest can run them.
package traced

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/test/internal/kit"
	"golang.org/x/sys/unix"
)

const role = "RLFS_TRACED_WAY"

// ways has what a traced process does while it has a lock on the file f. Each returns the guilty line, or 0.
var ways = map[string]func(held int) (line int){
	"nothing": func(int) int { return 0 },
	"child":   func(int) int { _ = exec.Command("cat", "f").Run(); return 0 },
	"read":    func(int) int { _, _ = os.ReadFile("f"); return here() },
	"dup":     func(held int) int { _ = unix.Dup3(held, 99, 0); _ = unix.Close(99); return here() },
	"range": func(int) int {
		fd, _ := unix.Open("f", 0, 0)
		_ = unix.CloseRange(uint(fd), uint(fd), 0)
		return here() - 1
	},
}

func here() int {
	_, _, line, _ := runtime.Caller(1)
	return line
}

func TestMain(m *testing.M) {
	if way := ways[os.Getenv(role)]; way != nil {
		held, _ := unix.Open("f", unix.O_RDWR|unix.O_CREAT, 0o666)
		_ = unix.FcntlFlock(uintptr(held), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: 5, Len: 10})
		fmt.Print(way(held))
		_ = unix.FcntlFlock(uintptr(held), unix.F_SETLK, &unix.Flock_t{Type: unix.F_UNLCK})
		os.Exit(3)
	}
	kit.Main(m)
}

func TestATracedCloseIsFoundAtItsLine(t *testing.T) {
	self, err := os.Executable()
	kit.Must(t, err)
	for way := range ways {
		audit := exec.Command(kit.Program(t), "audit", "--json", "report", "--", self)
		audit.Dir, audit.Env = t.TempDir(), append(os.Environ(), role+"="+way)
		line, _ := audit.Output()
		var report struct {
			Findings []findings.Finding
			Status   int
		}
		data, err := os.ReadFile(audit.Dir + "/report")
		kit.Must(t, cmp.Or(err, json.Unmarshal(data, &report)))

		var got, want []string
		for _, f := range report.Findings {
			got = append(got, fmt.Sprint(f.Kind, f.Start, f.Length, " ", lineInTest(f.Stack)))
		}
		if string(line) != "0" {
			want = []string{fmt.Sprint(findings.StrayClose, 5, 10, " ", string(line))}
		}
		if !slices.Equal(got, want) || report.Status != 3 {
			t.Errorf("%s: got %q and status %d, want %q", way, got, report.Status, want)
		}
	}
}

func lineInTest(stack []findings.Frame) int {
	for _, frame := range stack {
		if strings.HasSuffix(frame.File, "traced_test.go") {
			return frame.Line
		}
	}
	return 0
}
