package refusals

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/abstract"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// A server listens on an abstract socket, and sends whoever connects its entries as JSON. The name has
// its tables' prefix, so that a listing of one set of tables leaves other servers alone.
func socketPrefix(tablePrefix string) string {
	hash := sha256.Sum256([]byte(tablePrefix)) // a prefix may be longer than a socket's name
	return fmt.Sprintf("@rlfs-refusals/%x/", hash[:8])
}

// answerTime bounds an exchange. A server that is stopped takes connections and never answers.
const answerTime = 500 * time.Millisecond

// wireEntry has the texts as bytes, since JSON would mend a string that is not UTF-8. Programs of
// other releases read it, so fields may be added and never changed.
type wireEntry struct {
	Entry
	Texts [3][]byte `json:"Texts"` // the path, the command and the blocker's command
}

// Serve answers clients until the result is closed. Root and the server's user get every entry, and
// other users those of their own processes.
func (l *Log) Serve(tablePrefix string) (io.Closer, error) {
	return abstract.Serve(socketPrefix(tablePrefix), l.answer)
}

func (l *Log) answer(client *net.UnixConn, peer *unix.Ucred) {
	defer func() { _ = client.Close() }()
	seesAll := peer.Uid == 0 || abstract.IsOwnUser(peer)
	var wire []wireEntry
	for _, e := range l.Entries() {
		if seesAll || e.UID == peer.Uid && int(e.UID) != os.Geteuid() {
			wire = append(wire, wireEntry{e, [3][]byte{[]byte(e.Path), []byte(e.Command), []byte(e.BlockerCommand)}})
		}
	}
	_ = client.SetDeadline(time.Now().Add(answerTime))
	_ = json.NewEncoder(client).Encode(wire) // a client that has gone needs no answer
}

// Fetch returns the entries of the servers that use a set of tables, less those that do not answer.
// Anyone can make a socket of such a name. So an ordinary user asks only root's servers and their own,
// and root, as with tables, sees what every user has made.
func Fetch(tablePrefix string) []Entry {
	names := abstract.Names(socketPrefix(tablePrefix))
	answers := make([][]Entry, len(names))
	var asked sync.WaitGroup
	for i, name := range names {
		asked.Go(func() { answers[i] = fetchFrom(name) })
	}
	asked.Wait()
	return slices.Concat(answers...)
}

func fetchFrom(name string) (entries []Entry) {
	conn, peer := abstract.DialAsOwner(name)
	if conn == nil {
		return nil
	}
	defer conn.Close()
	if self := os.Geteuid(); self != 0 && peer.Uid != 0 && int(peer.Uid) != self {
		return nil
	}
	_ = conn.SetDeadline(time.Now().Add(answerTime))
	var wire []wireEntry
	if err := json.NewDecoder(io.LimitReader(conn, 16<<20)).Decode(&wire); err != nil {
		return nil
	}
	hasOurPIDs := peer.Pid != 0 && pidDepth(int(peer.Pid)) == pidDepth(os.Getpid())
	for _, w := range wire {
		if !hasOurPIDs {
			w.PID = 0
			w.BlockerPID = 0
		}
		w.Path = string(w.Texts[0])
		w.Command = string(w.Texts[1])
		w.BlockerCommand = string(w.Texts[2])
		entries = append(entries, w.Entry)
	}
	return entries
}

// pidDepth returns in how many pid namespaces a process has a pid, as /proc shows it.
func pidDepth(pid int) int {
	return len(strings.Fields(proc.Field(proc.Read(proc.PIDInProc(pid), "status"), "NSpid")))
}
