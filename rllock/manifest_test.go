package rllock

import (
	"testing"

	"github.com/rlfs/rlfs/internal/testutil"
)

// A parent and its child may be built with different releases.
func TestManifestIsAsReleased(t *testing.T) {
	testutil.KeepsJSON[manifest](t, `{"Version":1,"Parent":2,"Keeper":3,"Files":[{"FD":4,"Flags":2,"Name":"YQ==","Prefix":"rl",
		"Fair":true,"Dev":5,"Ino":6,"Key":{"Prefix":"rl","Dev":7,"Ino":8},"Mirrored":true,"Borrowed":true,"Group":9,
		"Generation":10,"Ticket":{"Session":11,"Owner":12}}]}`)
}
