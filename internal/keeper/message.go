package keeper

import (
	"encoding/json"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/statelog"
)

// The descriptors that every server starts with.
const (
	linkFD      = 3 // a socket to the keeper
	killPipeFD  = 4 // a pipe, whose other end's closing kills the process group
	stateLogFD  = 5
	programFD   = 6 // the last binary that has served
	logFD       = 7
	metricsFD   = 8
	firstFreeFD = 9
)

type kind int32

// The messages to the keeper.
const (
	forked        kind = 1  // a server is about to be executed
	holderStarted kind = 2  // it has a new holder
	died          kind = 3  // or, without a server, none could be forked
	mounted       kind = 4  // to be answered with proceed
	serving       kind = 5  // it has caught up with the requests that were left
	failed        kind = 6  // it cannot serve, and will exit
	requestBlamed kind = 7  // a request has been blamed for the latest deaths
	stopping      kind = 8  // it was told to by a signal of its own
	busy          kind = 9  // it cannot unmount yet
	ended         kind = 10 // the mount has
	described     kind = 11 // it answers describe
)

// The messages to a server.
const (
	proceed      kind = 101
	stop         kind = 102 // unmount
	drainAndExit kind = 103 // finish what is under way, and die
	describe     kind = 104 // say the settings again
)

// header is all that a descriptor holder can write.
type header struct {
	Kind   kind
	Server int32 // whom it is from or for: the link outlasts each
	Value  int32 // the descriptor holder's pid, or an errno
}

// body follows the header, as JSON.
type body struct {
	Source   []byte   `json:"Source,omitempty"`
	Dir      []byte   `json:"Dir,omitempty"`
	Dev      uint64   `json:"Dev,omitempty"`
	Release  string   `json:"Release,omitempty"` // of rlfs
	Texts    [][]byte `json:"Texts,omitempty"`   // warnings, or an error
	Restarts int      `json:"Restarts,omitempty"`
	// Changes are the options that remounts have added to the mount's arguments.
	Changes [][]byte `json:"Changes,omitempty"`
	// Settings are those of a server that is serving.
	Settings *Settings `json:"Settings,omitempty"`
	Shortage bool      `json:"Shortage,omitempty"` // the error may pass
}

type message struct {
	header
	body
}

const maxMessage = 192 << 10

// send writes one message to the link. A failure means that the other end is gone, which is noticed
// elsewhere.
func send(link int, h header, b body, flags int) {
	data, _ := json.Marshal(b)
	for unix.Sendto(link, append(statelog.Bytes(&h), data...), flags|unix.MSG_NOSIGNAL, nil) == unix.EINTR {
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
	m.header, rest = statelog.Cut[header](buf[:n])
	_ = json.Unmarshal(rest, &m.body)
	return m, true
}

// convert changes a list between strings and bytes. Paths and arguments travel as bytes, since JSON
// would mend a string that is not UTF-8.
func convert[To, From string | []byte](list []From) (converted []To) {
	for _, item := range list {
		converted = append(converted, To(item))
	}
	return converted
}
