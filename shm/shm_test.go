package shm

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"reflect"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/table"
)

var ctx = context.Background()

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openTable(t *testing.T) *Table {
	tbl, err := Open(ctx, Key{Prefix: fmt.Sprint("shmtest", os.Getpid()), Dev: 1, Ino: rand.Uint64()}, "/file")
	must(t, err)
	t.Cleanup(tbl.Close)
	return tbl
}

func TestAConflictHasThisPackagesTypes(t *testing.T) {
	tbl := openTable(t)
	who := Identity{PID: os.Getpid(), UID: 2, Handle: 3, Group: 4, Family: 5}
	holder, other := tbl.NewOwner(who), tbl.NewOwner(Identity{PID: os.Getpid()})
	defer holder.Close()
	defer other.Close()
	request := Request{Range: Range{10, 19}, Type: Write}
	must(t, holder.Lock(ctx, request))

	err := other.Lock(ctx, request)
	conflict, is := errors.AsType[*Conflict](err)
	if !is || !errors.Is(err, unix.EAGAIN) || err.Error() != fmt.Sprintf("process %d holds a write lock there", who.PID) {
		t.Fatalf("the refusal: %v", err)
	}
	queried, err := other.Query(ctx, request)
	must(t, err)
	listed, err := tbl.Locks()
	must(t, err)
	for _, l := range []Lock{conflict.Blocker, *queried, listed[0]} {
		if l.Identity != who || l.Range != request.Range || l.Type != Write || l.Command == "" || l.Since == 0 {
			t.Errorf("the lock is described as %+v", l)
		}
	}
}

// The conversions copy field by field, so a field that one side gains has to be added there.
func TestTypesMatchThoseOfPackageTable(t *testing.T) {
	for public, inner := range map[reflect.Type]reflect.Type{
		reflect.TypeFor[Lock]():     reflect.TypeFor[table.Lock](),
		reflect.TypeFor[Identity](): reflect.TypeFor[table.Identity](),
	} {
		if public.NumField() != inner.NumField() {
			t.Errorf("%v has %d fields, and %v has %d", public, public.NumField(), inner, inner.NumField())
		}
	}
}
