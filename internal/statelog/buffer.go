package statelog

import (
	"os"

	"golang.org/x/sys/unix"
)

// A RequestBuffer is memory into which the kernel can put a request, so that it is kept from the
// moment it is read.
type RequestBuffer struct {
	// Bytes starts at a page, and its first RequestBufferStart are the log's own.
	Bytes []byte
	log   *Log
	block *block
}

// RequestBufferStart is the least offset that a request buffer's user may touch.
const RequestBufferStart = blockStart

// NewRequestBuffer returns one that is all zeros.
func (b *Bucket) NewRequestBuffer() *RequestBuffer {
	l := b.log
	l.mu.Lock()
	defer l.mu.Unlock()
	block := l.memory.take()
	_ = unix.Madvise(block.bytes, unix.MADV_REMOVE)
	block.Volume = uint32(b.volume)
	block.setUse(requestBuffer)
	return &RequestBuffer{block.bytes, l, block}
}

// RequestBuffers returns those that the bucket has, an earlier server's too.
func (b *Bucket) RequestBuffers() (buffers []*RequestBuffer) {
	l := b.log
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, block := range l.memory.blocks {
		if block.Use == requestBuffer && block.Volume == uint32(b.volume) {
			buffers = append(buffers, &RequestBuffer{block.bytes, l, block})
		}
	}
	return buffers
}

// Prepare must precede a read into the request buffer. The kernel takes no page fault
// for a process that has been killed: it would fail the request instead.
func (in *RequestBuffer) Prepare() {
	if unix.Madvise(in.Bytes, unix.MADV_POPULATE_WRITE) != nil {
		for at := os.Getpagesize(); at < len(in.Bytes); at += os.Getpagesize() {
			in.Bytes[at] = 0
		}
	}
	_ = unix.Mlock(in.Bytes)
}

// Trim gives back the pages past so many bytes.
func (in *RequestBuffer) Trim(size int) {
	_ = unix.Munlock(in.Bytes)
	page := os.Getpagesize()
	_ = unix.Madvise(in.Bytes[(size+page-1)/page*page:], unix.MADV_REMOVE)
}

// Close frees the buffer.
func (in *RequestBuffer) Close() {
	in.Trim(1)
	in.log.mu.Lock()
	defer in.log.mu.Unlock()
	in.log.memory.release(in.block)
}
