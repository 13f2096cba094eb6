//go:build !race

// These tests have ten thousand files or waiters, which takes several times as long under the race detector.
package scale_test

import (
	"testing"

	"github.com/rlfs/rlfs/test/internal/kit"
)

func TestMain(m *testing.M) { kit.Main(m) }

func newWorld(t *testing.T) *kit.World {
	w := kit.New(t)
	w.Fast = true
	return w
}
