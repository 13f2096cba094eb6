package keeper

import (
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/rlfs/rlfs/internal/sys/spool"
	"github.com/rlfs/rlfs/internal/sys/text"
)

// toSystemd does not wait for a systemd that has stopped reading its socket.
var toSystemd = sync.OnceValue(func() io.Writer { return spool.New(notifySocket{}, nil) })

type notifySocket struct{}

func (notifySocket) Write(state []byte) (int, error) {
	_, err := daemon.SdNotify(false, string(state))
	return len(state), err
}

// notifySystemd reports whether there is one to hear.
func notifySystemd(state string) bool {
	if os.Getenv("NOTIFY_SOCKET") == "" {
		return false
	}
	fmt.Fprint(toSystemd(), state)
	return true
}

// announceStop also keeps the stop from timing out, until the machine is going down.
func announceStop() {
	const period = 2 * time.Second
	if !notifySystemd(daemon.SdNotifyStopping) {
		return
	}
	go func() {
		for ; ; time.Sleep(period) {
			// systemd makes this file as a shutdown begins, and removes it late in the boot.
			if _, err := os.Stat("/run/nologin"); err != nil {
				notifySystemd(fmt.Sprint("EXTEND_TIMEOUT_USEC=", (2 * period).Microseconds()))
			}
		}
	}()
}

func announceBusy(reason string) {
	notifySystemd("STATUS=Waiting until the mount is free: " + text.Line(reason))
}
