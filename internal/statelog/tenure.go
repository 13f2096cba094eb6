package statelog

// RecoveryConfig is the terms on which a server holds a mount.
type RecoveryConfig struct {
	Log *Log // nil for a server that has no keeper
	// Daemon is the process whose end is the mount's.
	Daemon int
	// Faulted says that the last server died of a bug, which a request that it had begun may have set off.
	Faulted bool
	// Mounted hears of a new mount before any request on it is answered.
	Mounted func(source, dir string, dev uint64)
	// Refused hears that a request has been blamed for the deaths of earlier servers.
	Refused func()
}
