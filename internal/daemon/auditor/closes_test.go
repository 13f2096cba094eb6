package auditor

import (
	"os"
	"path/filepath"
	"testing"
	"time"
)

func TestAWriteThatKeepsTheSizeChangesTheVersion(t *testing.T) {
	file, err := os.Create(filepath.Join(t.TempDir(), "file"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	write := func() {
		if _, err := file.WriteAt([]byte("x"), 0); err != nil {
			t.Fatal(err)
		}
	}
	write()
	// An old time stands in for the wait until a coarse clock has ticked.
	if err := os.Chtimes(file.Name(), time.Time{}, time.Unix(1, 0)); err != nil {
		t.Fatal(err)
	}
	before := versionOf(int(file.Fd()))
	write()
	if after := versionOf(int(file.Fd())); after == before || after.Size != before.Size {
		t.Fatalf("%+v, and then %+v", before, after)
	}
}
