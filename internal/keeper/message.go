package keeper

import (
	"encoding/json"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/ledger"
)

// The descriptors that every server starts with.
const (
	linkFD     = 3 + iota // a socket to the keeper
	lifelineFD            // a pipe, whose other end's closing kills the process group
	ledgerFD
	programFD // the last binary that has served
	logFD
	metricsFD
	firstFreeFD
)

type kind int32

// The messages to the keeper.
const (
	born      kind = iota + 1 // a server is about to be executed
	spared                    // it has a new spare
	died                      // or, without a server, none could be forked
	mounted                   // to be answered with proceed
	serving                   // it has caught up with the requests that were left
	failed                    // it cannot serve, and will exit
	refused                   // a request has been blamed for the latest deaths
	stopping                  // it was told to by a signal of its own
	busy                      // it cannot unmount yet
	ended                     // the mount has
	described                 // it answers describe
)

// The messages to a server.
const (
	proceed  kind = iota + 101
	stop          // unmount
	retire        // finish what is under way, and die
	describe      // say the settings again
)

// header is all that a spare can write.
type header struct {
	Kind   kind
	Server int32 // whom it is from or for: the link outlasts each
	Value  int32 // the spare's pid, or an errno
}

// body follows the header, as JSON.
type body struct {
	Source, Dir []byte   `json:",omitempty"`
	Dev         uint64   `json:",omitempty"`
	Release     string   `json:",omitempty"` // of rlfs
	Texts       [][]byte `json:",omitempty"` // warnings, or an error
	Restarts    int      `json:",omitempty"`
	// Changes are the options that remounts have added to the mount's arguments.
	Changes [][]byte `json:",omitempty"`
	// Settings are those of a server that is serving.
	Settings *Settings `json:",omitempty"`
	Shortage bool      `json:",omitempty"` // the error may pass
}

type message struct {
	header
	body
}

const maxMessage = 192 << 10

func send(link int, h header, b body, flags int) {
	data, _ := json.Marshal(b)
	for unix.Sendto(link, append(ledger.Bytes(&h), data...), flags|unix.MSG_NOSIGNAL, nil) == unix.EINTR {
	}
}

// receive reports false at the end, or if the flags forbid it to wait.
func receive(link int, buf []byte, flags int) (m message, ok bool) {
	n, _, err := unix.Recvfrom(link, buf, flags)
	for err == unix.EINTR {
		n, _, err = unix.Recvfrom(link, buf, flags)
	}
	if n < int(unsafe.Sizeof(m.header)) {
		return m, false
	}
	var rest []byte
	m.header, rest = ledger.Cut[header](buf[:n])
	_ = json.Unmarshal(rest, &m.body)
	return m, true
}

// Paths and arguments travel as bytes, since JSON would mend a string that is not UTF-8.
func convert[To, From string | []byte](list []From) (converted []To) {
	for _, item := range list {
		converted = append(converted, To(item))
	}
	return converted
}
