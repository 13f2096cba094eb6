package statelog

import (
	"os"

	"golang.org/x/sys/unix"
)

// Inbox is memory into which the kernel can put a request, so that it is kept from the moment it is read.
type Inbox struct {
	// Bytes starts at a page, and its first InboxStart are the ledger's own.
	Bytes  []byte
	ledger *Ledger
	block  *block
}

// InboxStart is the least offset that an inbox's user may touch.
const InboxStart = blockStart

// NewInbox returns one that is all zeros.
func (b *Book) NewInbox() *Inbox {
	l := b.ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	block := l.memory.take()
	_ = unix.Madvise(block.bytes, unix.MADV_REMOVE)
	block.Volume = uint32(b.volume)
	block.become(inbox)
	return &Inbox{block.bytes, l, block}
}

// Inboxes returns those that the book has.
func (b *Book) Inboxes() (inboxes []*Inbox) {
	l := b.ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, block := range l.memory.blocks {
		if block.Use == inbox && block.Volume == uint32(b.volume) {
			inboxes = append(inboxes, &Inbox{block.bytes, l, block})
		}
	}
	return inboxes
}

// Prepare must precede a read into the inbox. The kernel takes no page fault
// for a process that has been killed: it would fail the request instead.
func (in *Inbox) Prepare() {
	if unix.Madvise(in.Bytes, unix.MADV_POPULATE_WRITE) != nil {
		for at := os.Getpagesize(); at < len(in.Bytes); at += os.Getpagesize() {
			in.Bytes[at] = 0
		}
	}
	_ = unix.Mlock(in.Bytes)
}

// Trim gives back the pages past so many bytes.
func (in *Inbox) Trim(size int) {
	_ = unix.Munlock(in.Bytes)
	page := os.Getpagesize()
	_ = unix.Madvise(in.Bytes[(size+page-1)/page*page:], unix.MADV_REMOVE)
}

// Close gives it up.
func (in *Inbox) Close() {
	in.Trim(1)
	in.ledger.mu.Lock()
	defer in.ledger.mu.Unlock()
	in.ledger.memory.release(in.block)
}
