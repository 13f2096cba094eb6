package fusedev

// A Journal hears of each request from when it is read until it is answered. It may also have
// requests of its own to be served. Package recovery has the one implementation.
//
// Only the leader calls NextReplay, Buffer and Received. The other methods are called concurrently.
type Journal interface {
	// InitRequest returns the kernel's INIT request if that has been answered already, or nil.
	InitRequest() []byte
	// NextReplay copies into buf a request that is to be served before any new one is read,
	// and returns it. It returns nil when there are no more.
	NextReplay(buf []byte) []byte

	// Buffer returns the memory into which the next request is to be read. It may return own,
	// which is the reader's.
	Buffer(own []byte) []byte
	// Received follows the read. It returns the request in memory that lasts until Replied.
	Received(request, own []byte) []byte
	// Deferred says that a request has been copied and put aside, perhaps for a long time.
	Deferred(unique uint64)
	// Sleeping says that a lock request has begun to wait.
	Sleeping(unique uint64)
	// Replying precedes the reply to a request that is not for a lock. The reply may be empty.
	Replying(request, reply []byte)
	// Replied follows the reply to any request.
	Replied(unique uint64)
}

// noJournal stands in where a Conn has been given none.
type noJournal struct{}

var _ Journal = noJournal{}

func (noJournal) InitRequest() []byte               { return nil }
func (noJournal) NextReplay([]byte) []byte          { return nil }
func (noJournal) Buffer(own []byte) []byte          { return own }
func (noJournal) Received(request, _ []byte) []byte { return request }
func (noJournal) Deferred(uint64)                   {}
func (noJournal) Sleeping(uint64)                   {}
func (noJournal) Replying(_, _ []byte)              {}
func (noJournal) Replied(uint64)                    {}
