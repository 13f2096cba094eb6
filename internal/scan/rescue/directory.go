package rescue

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/rules/dblocks"
)

// A Directory takes the copies of one run. It is made at the first.
type Directory struct {
	Path  string
	names map[string]int // how often each has been asked for
}

// Save makes a copy called name, or NAME-2 and so on for the later ones of that name. It returns the
// copy's path, and whether SQLite has checked it. A copy that is damaged is kept, and is returned with an error.
func (d *Directory) Save(name string, source *Source) (saved string, isVerified bool, err error) {
	if err := os.MkdirAll(d.Path, 0o700); err != nil {
		return "", false, err
	}
	if err := d.checkRoom(source.Data); err != nil {
		return "", false, err
	}
	saved = filepath.Join(d.Path, d.nextName(name))
	target, err := create(saved, source.Data)
	if err != nil {
		return "", false, err
	}
	err = source.copyTo(target)
	if err == nil {
		err = target.Sync()
	}
	if err = cmp.Or(err, target.Close(), syncDirectory(d.Path)); err != nil {
		_ = os.Remove(saved)
		if err == errOvertaken {
			err = errors.New("it changes too fast for a consistent copy: pause the writer with 'kill -STOP', and repeat this")
		}
		return "", false, err
	}
	isVerified, err = verify(saved)
	if err != nil && source.IsOptional {
		return "", false, cmp.Or(os.Remove(saved), err)
	}
	return saved, isVerified, err
}

// checkRoom refuses a copy that would fill a disk, which may be the server's own.
func (d *Directory) checkRoom(data *os.File) error {
	var disk unix.Statfs_t
	info, err := data.Stat()
	if err = cmp.Or(err, unix.Statfs(d.Path, &disk)); err != nil {
		return err
	}
	if free := disk.Bavail * uint64(disk.Bsize); disk.Blocks > 0 && free < uint64(info.Size()+info.Size()/10) {
		return fmt.Errorf("%s has too little room for %d bytes: use another filesystem", d.Path, info.Size())
	}
	return nil
}

func (d *Directory) nextName(name string) string {
	if d.names == nil {
		d.names = map[string]int{}
	}
	d.names[name]++
	if d.names[name] == 1 {
		return name
	}
	extension := filepath.Ext(name)
	return d.nextName(fmt.Sprintf("%s-%d%s", strings.TrimSuffix(name, extension), d.names[name], extension))
}

// create makes a file that only its owner can use, with no right that the original's owner lacks.
func create(name string, original *os.File) (*os.File, error) {
	// SQLite would apply a WAL or a journal of that name to the copy.
	for _, suffix := range []string{"", dblocks.WALSuffix, dblocks.JournalSuffix} {
		if _, err := os.Lstat(name + suffix); err == nil {
			return nil, fmt.Errorf("%s exists, and nothing is overwritten: use an empty directory", name+suffix)
		}
	}
	var st unix.Stat_t
	if err := unix.Fstat(int(original.Fd()), &st); err != nil {
		return nil, err
	}
	file, err := os.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_EXCL, os.FileMode(st.Mode&0o600))
	if err == nil {
		_ = file.Chown(int(st.Uid), int(st.Gid)) // only root can
	}
	return file, err
}

func syncDirectory(name string) error {
	dir, err := os.Open(name)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

// verify has the sqlite3 shell check a copy, if that is installed. A copy can be damaged although it is
// exact, if another program has written the database file through another WAL.
func verify(name string) (isVerified bool, err error) {
	absolute, err := filepath.Abs(name)
	if err != nil {
		return false, err
	}
	// With immutable it makes no file beside the copy, and with -safe a schema can call nothing harmful.
	address := url.URL{Scheme: "file", Path: absolute, RawQuery: "immutable=1"}
	output, err := exec.Command("sqlite3", "-safe", "-batch", "-init", os.DevNull, address.String(), "pragma integrity_check(1)").CombinedOutput()
	verdict := strings.TrimSpace(string(output))
	switch {
	case verdict == "ok":
		return true, nil
	case err == nil || strings.Contains(verdict, "malformed") || strings.Contains(verdict, "not a database"):
		return false, fmt.Errorf("the copy is not consistent, since another program has written the database too: try sqlite3's .recover on it. SQLite says: %s", verdict)
	}
	return false, nil // the shell is missing or too old, or lacks a collation of the schema
}
