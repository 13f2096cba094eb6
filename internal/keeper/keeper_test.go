package keeper

import (
	"testing"
	"time"
)

func TestTheDelayGrowsToABound(t *testing.T) {
	for tries, want := range map[int]time.Duration{0: 0, 5: 0, 6: 50 * time.Millisecond, 8: 200 * time.Millisecond, 11: time.Second, 1 << 30: time.Second} {
		if got := retryDelay(tries); got != want {
			t.Errorf("after %d tries: got %v, want %v", tries, got, want)
		}
	}
}

func TestOnlyABugIsAServersOwnFault(t *testing.T) {
	for report, want := range map[string]bool{
		"":                                    false,
		"SIGABRT: abort\nPC=0x47 m=0":         false,
		"fatal error: runtime: out of memory": false,
		"runtime: failed to create new OS thread (have 5 already; errno=11)\nfatal error: newosproc": false,
		"panic: runtime error: index out of range":                                                   true,
		"fatal error: concurrent map writes":                                                         true,
	} {
		if got := isOwnFault(report); got != want {
			t.Errorf("%q: got %v, want %v", report, got, want)
		}
	}
}
