package fusedev

import (
	"errors"
	"fmt"
	"os/exec"

	"golang.org/x/sys/unix"
)

// CheckDevice returns what keeps this user from /dev/fuse, or nil.
func CheckDevice() error {
	fd, err := OpenDevice()
	if err == nil {
		_ = unix.Close(fd)
	}
	return err
}

// OpenDevice opens /dev/fuse.
func OpenDevice() (int, error) {
	fd, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0)
	switch err {
	case nil:
		return fd, nil
	case unix.ENOENT, unix.ENODEV:
		return -1, errors.New("no /dev/fuse: run 'modprobe fuse', or give the container that device")
	}
	return -1, fmt.Errorf("/dev/fuse: %w: this user must be able to read and write it", err)
}

// Fusermount returns the path of the helper through which other users than root mount.
func Fusermount() (string, error) {
	path, err := exec.LookPath("fusermount3")
	if err != nil {
		return "", errors.New("fusermount3 not found: install the fuse3 package, or run as root")
	}
	return path, nil
}
