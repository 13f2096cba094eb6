package statelog

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/testutil"
)

func memfd(t *testing.T) int {
	fd, err := unix.MemfdCreate("test", unix.MFD_CLOEXEC)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Close(fd) })
	return fd
}

func open(t *testing.T, fd int) *Log {
	t.Helper()
	l, err := Open(fd, nil)
	if err != nil {
		t.Fatal(err)
	}
	return l
}

func TestASuccessorFindsEachFinishedChangeAndNoOther(t *testing.T) {
	r, fd, model := testutil.Random(t), memfd(t), map[uint64][]byte{}
	bucket := open(t, fd).NewBucket()
	bucket.Put(KindServer, 0, Text("first"))
	change := func(tx Tx, model map[uint64][]byte) {
		for range 1 + r.IntN(4) {
			key := r.Uint64N(300)
			if r.IntN(3) == 0 {
				tx.Delete(KindNode, key)
				delete(model, key)
				continue
			}
			model[key] = bytes.Repeat([]byte{byte(r.Uint32())}, 1+r.IntN(2000))
			tx.Put(KindNode, key, model[key])
		}
	}
	for range 100 {
		for range r.IntN(400) {
			bucket.Update(func(tx Tx) { change(tx, model) })
		}
		change(Tx{bucket}, maps.Clone(model)) // its server dies before the commit
		bucket = open(t, fd).Buckets()[0]
		found := map[uint64][]byte{}
		for _, key := range bucket.Keys(KindNode) {
			found[key] = bucket.Get(KindNode, key)
		}
		if first, _ := CutText(bucket.Get(KindServer, 0)); first != "first" || !maps.EqualFunc(found, model, bytes.Equal) {
			t.Fatalf("has %v, want %v", slices.Sorted(maps.Keys(found)), slices.Sorted(maps.Keys(model)))
		}
	}
	if blocks := len(bucket.log.memory.blocks); blocks > 10 {
		t.Errorf("%d blocks for at most 600 kB", blocks)
	}
}

func TestAnotherVersionIsRefused(t *testing.T) {
	fd := memfd(t)
	open(t, fd).memory.header.Version = Version + 1
	if _, err := Open(fd, nil); err == nil || !strings.Contains(err.Error(), fmt.Sprint("version ", Version+1)) {
		t.Error(err)
	}
}

func TestTheVersionRisesOnlyWithARecordThatNeedsIt(t *testing.T) {
	l := open(t, memfd(t))
	bucket := l.NewBucket()
	for _, step := range []struct {
		kind Kind
		want uint32
	}{{KindBackingLocks, 1}, {KindUnwritten, 2}, {KindNode, 2}, {KindGuard, 3}, {KindUnwritten, 3}, {KindRegistration, 3}, {KindOriginal, 4}} {
		bucket.Put(step.kind, 0, Text("value"))
		if got := l.memory.header.Version; got != step.want {
			t.Errorf("version %d after a record of kind %d, want %d", got, step.kind, step.want)
		}
	}
}

// renamed has the present names of what the layout files call otherwise.
var renamed = strings.NewReplacer("\nLink ", "\nDentry ", " Fate@", " State@", " Doubtful@", " StaleUntil@", " Way@", " Route@", "\nBeneath ", "\nBackingLocks ")

// A running mount has this layout, so the file of a version never changes.
func TestLayoutIsThatOfItsVersion(t *testing.T) {
	var got strings.Builder
	fmt.Fprintln(&got, "kinds", KindServer, KindVolume, KindInit, KindRequest, KindIntent, KindAnswer, KindFiles, KindNode,
		KindEnforced, KindHandle, KindListing, KindDescriptionBase, KindFile, KindBackingLocks, KindUnwritten, KindGuard, KindOriginal, KindGuardExceptions, KindConnection)
	fmt.Fprintln(&got, "sizes", headerSize, blockSize, blockStart, segmentSize, offsetBits, furtherFilesAt)
	for _, record := range []any{header{}, blockHeader{}, entry{}, Server{}, Volume{}, Request{}, Files{}, Node{}, Dentry{}, Enforced{}, Handle{}, File{}, BackingLocks{}, Doubt{}, furtherFiles{}, Connection{}} {
		kind := reflect.TypeOf(record)
		fmt.Fprint(&got, kind.Name(), " ", kind.Size(), ":")
		for field := range kind.Fields() {
			fmt.Fprintf(&got, " %s@%d", field.Name, field.Offset)
		}
		fmt.Fprintln(&got)
	}
	if want, err := os.ReadFile(fmt.Sprintf("testdata/version%d.layout", Version)); got.String() != renamed.Replace(string(want)) {
		t.Errorf("the layout needs a new version (%v):\n%s", err, &got)
	}
}

// Every field of an earlier version has to be where it was, since its state is read as it stands.
func TestLayoutKeepsThoseOfEarlierVersions(t *testing.T) {
	lines := func(version int) []string {
		data, err := os.ReadFile(fmt.Sprintf("testdata/version%d.layout", version))
		if err != nil {
			t.Fatal(err)
		}
		return strings.Split(string(data), "\n")
	}
	present := lines(Version)
	for version := FirstVersion; version < Version; version++ {
		for i, line := range lines(version) {
			for _, field := range strings.Fields(line) {
				if !strings.HasPrefix(field, "_@") && !slices.Contains(strings.Fields(present[i]), field) {
					t.Errorf("%s of version %d is gone from %q", field, version, present[i])
				}
			}
		}
	}
}
