package keeper

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/abstract"
)

// A client sends one of these bytes to the keeper's socket, and gets a reply.
const (
	askStatus  = 's'
	askRestart = 'r'
	askChange  = 'o' // a JSON list of options follows
)

// A request is a client's wish for a restart, or with changes for other options.
type request struct {
	conn    *os.File
	changes [][]byte
}

type reply struct {
	Status Status `json:"Status"`
	Error  []byte `json:"Error"`
}

// Status is how a mount is served.
type Status struct {
	Server   int       `json:"Server"` // 0 for none
	Keeper   int       `json:"Keeper"` // 0 for none
	Release  string    `json:"Release"`
	Restarts int       `json:"Restarts"`
	Settings *Settings `json:"Settings"` // nil if the keeper or its server is of release 0.2.0
}

const socketRoot = "@rlfs-keeper/"

// socketPrefix begins an abstract name. The rest is random, so that nobody can take it first.
func socketPrefix(dev uint64) string { return fmt.Sprintf("%s%d/", socketRoot, dev) }

// listen opens the socket on which clients reach the keeper.
func (k *keeper) listen() {
	var err error
	if k.Socket, err = unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0); err == nil {
		err = unix.Bind(k.Socket, &unix.SockaddrUnix{Name: socketPrefix(k.Dev) + rand.Text()})
	}
	if err == nil {
		err = unix.Listen(k.Socket, unix.SOMAXCONN)
	}
	if err != nil {
		k.log.Warn("'rlfs restart' will not reach this mount", "reason", err.Error())
	}
}

// publish updates the status that clients get. It does nothing before the first server has served.
func (k *keeper) publish() {
	status := &Status{Keeper: k.Keeper, Release: k.Release, Restarts: k.Restarts, Settings: k.Settings}
	if !k.server.servingSince.IsZero() && !k.server.dead {
		status.Server = k.server.pid
	}
	if k.Release != "" {
		k.status.Store(status)
	}
}

// accept serves clients, each in a goroutine, so that a status is answered even during a restart.
func (k *keeper) accept() {
	slots := make(chan struct{}, 64) // idle clients must not use up the keeper's descriptors
	for {
		slots <- struct{}{}
		fd, _, err := unix.Accept4(k.Socket, unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK)
		if err == unix.EBADF || err == unix.EINVAL {
			return
		}
		if err != nil {
			time.Sleep(10 * time.Millisecond)
			<-slots
			continue
		}
		go func() {
			k.serveClient(fd)
			<-slots
		}()
	}
}

// serveClient answers a request for the status itself, and passes any other to the keeper's
// goroutine.
func (k *keeper) serveClient(fd int) {
	peer, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	client := os.NewFile(uintptr(fd), "client")
	_ = client.SetReadDeadline(time.Now().Add(time.Second))
	var asked [1]byte
	_, _ = client.Read(asked[:])
	switch {
	case asked[0] == askStatus:
		answer(client, reply{Status: *k.status.Load()})
	case asked[0] != askRestart && asked[0] != askChange || err != nil:
		_ = client.Close()
	case peer.Uid != 0 && !abstract.IsOwnUser(peer):
		answer(client, reply{Error: []byte("permission denied: only root and the user who mounted it may")})
	case asked[0] == askRestart:
		k.clients <- &request{conn: client}
	default:
		var changes [][]byte
		err := json.NewDecoder(io.LimitReader(client, 2*maxChanges)).Decode(&changes)
		if err != nil || len(changes) == 0 {
			answer(client, reply{Error: []byte("the options cannot be read, or are too long")})
			return
		}
		k.clients <- &request{client, changes}
	}
}

func answer(client *os.File, r reply) {
	_ = json.NewEncoder(client).Encode(r)
	_ = client.Close()
}
