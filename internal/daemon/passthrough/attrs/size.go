package attrs

// The kernel keeps a size of its own for each file, which outlasts its other attributes. sendfile,
// copy_file_range and an append trust that size however old it is. The kernel also changes it
// without asking, at a write past the end and at a short read. So only a lower bound is known here.

// MinSize returns a size that the kernel takes the file to have at least.
func (c *Cached) MinSize() uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.minSize
}

// HasSize reports whether the kernel's size is likely to be the given one.
func (c *Cached) HasSize(size uint64) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return size == c.minSize && size >= c.version.Size
}

// RecordSize follows a request by which the kernel is known to have taken a size.
func (c *Cached) RecordSize(size uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.minSize = size
}

// RecordWrite follows a write that ended at an offset.
func (c *Cached) RecordWrite(end uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.minSize = max(c.minSize, end)
}

// RecordShortRead follows a read that met the end of the file at an offset.
func (c *Cached) RecordShortRead(end uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.minSize = min(c.minSize, end)
}
