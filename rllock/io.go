package rllock

import (
	"io"
	"os"
)

var _ interface {
	io.ReadWriteSeeker
	io.ReaderAt
	io.WriterAt
	io.StringWriter
	io.Closer
} = (*File)(nil)

// named puts this File's name in an error of its os.File, which Dup2 may have had from another.
func (f *File) named(err error) error {
	if pathErr, ok := err.(*os.PathError); ok { //nolint:errorlint // os returns it bare
		return f.pathError(pathErr.Op, pathErr.Err)
	}
	return err
}

func do[T any](f *File, op string, call func(*os.File) (T, error)) (result T, err error) {
	if f.isClosed() {
		return result, f.pathError(op, os.ErrClosed)
	}
	result, err = call(f.file)
	return result, f.named(err)
}

// Name returns the path given to Open, or the name of the file given to FromFile.
func (f *File) Name() string {
	if f == nil {
		return ""
	}
	return f.name
}

// Fd returns the descriptor's number, or ^uintptr(0) once the File is closed.
// Closing that number directly does not release the locks.
func (f *File) Fd() uintptr {
	if f.isClosed() {
		return ^uintptr(0)
	}
	return uintptr(f.fd)
}

// Read is [os.File.Read].
func (f *File) Read(p []byte) (int, error) {
	return do(f, "read", func(file *os.File) (int, error) { return file.Read(p) })
}

// ReadAt is [os.File.ReadAt].
func (f *File) ReadAt(p []byte, offset int64) (int, error) {
	return do(f, "read", func(file *os.File) (int, error) { return file.ReadAt(p, offset) })
}

// Write is [os.File.Write].
func (f *File) Write(p []byte) (int, error) {
	return do(f, "write", func(file *os.File) (int, error) { return file.Write(p) })
}

// WriteAt is [os.File.WriteAt].
func (f *File) WriteAt(p []byte, offset int64) (int, error) {
	return do(f, "write", func(file *os.File) (int, error) { return file.WriteAt(p, offset) })
}

// WriteString is [os.File.WriteString].
func (f *File) WriteString(s string) (int, error) {
	return do(f, "write", func(file *os.File) (int, error) { return file.WriteString(s) })
}

// Seek is [os.File.Seek].
func (f *File) Seek(offset int64, whence int) (int64, error) {
	return do(f, "seek", func(file *os.File) (int64, error) { return file.Seek(offset, whence) })
}

// Stat is [os.File.Stat]. After a Dup2 over another File, the result's Name is that File's.
func (f *File) Stat() (os.FileInfo, error) { return do(f, "stat", (*os.File).Stat) }

// Sync is [os.File.Sync].
func (f *File) Sync() error {
	_, err := do(f, "sync", func(file *os.File) (any, error) { return nil, file.Sync() })
	return err
}

// Truncate is [os.File.Truncate].
func (f *File) Truncate(size int64) error {
	_, err := do(f, "truncate", func(file *os.File) (any, error) { return nil, file.Truncate(size) })
	return err
}
