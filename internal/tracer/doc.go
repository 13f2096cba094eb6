// Package tracer runs a command under ptrace, and turns its system calls into events for package auditor.
//
// Three processes take part. 'rlfs audit' is the command's parent, and prints the report. The tracer has a
// session of its own, and lasts until the last traced process has gone. The command has a seccomp filter, so
// that only the few calls that matter stop it.
//
//	session.go   the side of 'rlfs audit', and the command's own steps before its exec
//	serve.go     the tracer's side of their socket
//	loop.go      stops, signals, forks and execs
//	calls.go     the filter, and the event of each call
//
// Invariants: no call's arguments or result are changed, and each signal is passed on. A thread stays
// stopped only for a bounded time. A fault in a rule makes the report incomplete, and does not end the
// command. All ptrace calls come from one thread. The package has no mutex of its own but outbox.mu.
package tracer
