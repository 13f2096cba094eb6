// Package keeper keeps a mount alive across the deaths of its server.
//
// There are three processes:
//
//   - The keeper is the one that the user started. It starts a server whenever
//     there is none, and answers 'rlfs status' and 'rlfs restart'. It reads no
//     request, touches no table, and has none of the mount's descriptors.
//   - The server does the work, and writes what a successor needs in a ledger.
//   - The spare is a fork of the server that shares its descriptor table and sleeps.
//     So every descriptor outlives the server, at no cost to an open or a close.
//     When the keeper asks, it forks and executes the next server.
//
// Invariants: the keeper waits for nothing but its server, and needs no new thread or process to go on. A server begins only when no thread of the last one can act any more,
// and its own spare exists. The kernel kills server and spare when the keeper ends.
//
// During an upgrade an old keeper talks to a new server. So the messages, the
// descriptors' numbers and [state] are part of the format that [ledger.Version] names.
package keeper
