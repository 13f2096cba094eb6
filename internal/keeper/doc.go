// Package keeper keeps a mount alive across the deaths of its server, and upgrades it.
//
// There are three processes:
//
//   - The keeper is the one that the user started. It starts a server whenever there is none, and
//     answers 'rlfs status' and 'rlfs restart'. It reads no request, touches no table, and has none
//     of the mount's descriptors.
//   - The server does the work, and writes what a successor needs in the state log.
//   - The descriptor holder, which ps shows as rlfs-spare, is a fork of the server that shares its
//     descriptor table and sleeps. So every descriptor outlives the server, at no cost to an open
//     or a close. When the keeper signals it, it forks and executes the next server.
//
// A server's start is a fixed exchange over one socket, the link (message.go):
//
//	holder → keeper   forked          the new server's pid
//	holder → keeper   holderStarted   the new server has a holder of its own, so the old one is killed
//	keeper → server   proceed         the mount is this server's
//	server → keeper   serving         it has caught up with the requests that were left
//
// # Invariants
//
//   - A server begins only when no thread of the last one can act any more, and its own holder
//     exists.
//   - The keeper waits for nothing but its server, and needs no new thread or process to go on.
//   - The kernel kills server and holder when the keeper ends, so a mount is never served without
//     one.
//   - During an upgrade an old keeper talks to a new server. So the messages, the descriptors'
//     numbers and [state] are part of the format that [statelog.Version] names.
//
// The package has no mutex. One goroutine of the keeper owns all its state, and others reach it by
// channels.
package keeper
