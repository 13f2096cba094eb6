package keeper

import (
	"bytes"
	"log/slog"
	"slices"
	"time"
)

// A server reads its options once. So those of a running mount change by way of a new server, which programs see as a pause.

// Settings are what a server says of how it serves.
type Settings struct {
	// Options are those of rlfs itself that differ from their defaults, as -o takes them.
	Options     [][]byte   `json:"Options"`
	Passthrough bool       `json:"Passthrough"`
	Level       slog.Level `json:"Level"`
}

// maxChanges bounds the bytes of all changes, which have to fit in a message and in the environment.
const maxChanges = 32 << 10

// takeSettings follows a server's word that it serves.
func (k *keeper) takeSettings(settings *Settings) {
	k.Settings = settings
	if settings != nil && settings.Level != k.Level {
		k.Level = settings.Level
		k.log = k.newLogger(k.Logging)
	}
}

// learnSettings follows an upgrade. The server has told its settings to the old keeper, and one of release 0.2.0 passes none on.
func (k *keeper) learnSettings() error {
	k.Settings = nil
	k.send(describe)
	return k.await(time.Second, func() bool { return k.Settings != nil || k.server.dead })
}

// reconfigure answers a client that has brought changes.
func (k *keeper) reconfigure() error {
	client := k.client
	defer func() { k.client = nil }()

	// A later option overrides an earlier one, so a repeated one need be kept only in its last place.
	before := k.Changes
	after := slices.DeleteFunc(slices.Clone(before), func(old []byte) bool {
		return slices.ContainsFunc(client.changes, func(change []byte) bool { return bytes.Equal(old, change) })
	})
	after = append(after, client.changes...)
	if len(bytes.Join(after, nil)) > maxChanges {
		answer(client.conn, reply{Error: []byte("too many options have been added: unmount it and mount it again")})
		return nil
	}

	k.log.Info("restarting", "dir", string(k.Dir), "cause", "remount", "options", string(bytes.Join(client.changes, []byte(","))))
	k.Changes = after
	cause, err := k.trySuccessor(runSame, func() { k.Changes = before })
	if err != nil {
		cause = err.Error()
	}
	k.publish()
	answer(client.conn, reply{Error: []byte(cause)})
	return err
}
