package keeper

import (
	"fmt"
	"os"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/rlfs/rlfs/internal/text"
)

// notifySystemd reports whether there is one to hear.
func notifySystemd(state string) bool {
	sent, _ := daemon.SdNotify(false, state)
	return sent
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
