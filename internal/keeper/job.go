package keeper

import (
	"encoding/json"
	"log/slog"
	"os"
	"os/exec"

	"github.com/rlfs/rlfs/internal/sys/proc"
)

// The variables that tell a process its part.
const (
	serverVar = "RLFS_SERVER" // a serverConfig
	keeperVar = "RLFS_KEEPER" // the state of the keeper that it replaces
)

// serveWord stands for "mount" in a server's arguments.
const serveWord = "serve"

const serverName = "rlfs-server"

// Logging says how keeper and server log.
type Logging struct {
	Level   slog.Level `json:"Level"`
	Journal bool       `json:"Journal"` // in place of the file
}

// Job is a mount to be kept.
type Job struct {
	Args []string // of 'rlfs mount'
	Logging
	// The servers get these. Metrics may be nil.
	Log, Metrics *os.File
	// Ready is called once, when the mount works.
	Ready func(warnings []string)
}

// serverConfig is the part of a job that a server needs.
type serverConfig struct {
	Logging
	Keeper    int    `json:"Keeper"`
	Installed []byte `json:"Installed"`
}

// encode returns an environment variable with a value as JSON, and decode reads one.
func encode(name string, value any) string {
	data, _ := json.Marshal(value)
	return name + "=" + string(data)
}

func decode(name string, value any) bool {
	return json.Unmarshal([]byte(os.Getenv(name)), value) == nil
}

// installedPath returns the name by which this program was run. An upgrade may change where a link on it leads.
func installedPath() (string, error) {
	self, err := os.Stat("/proc/self/exe")
	if err != nil {
		return "", err
	}
	if path, err := exec.LookPath(os.Args[0]); err == nil {
		if named, err := os.Stat(path); err == nil && os.SameFile(self, named) {
			return proc.Abs(path)
		}
	}
	return os.Executable()
}

func setName(name string) { _ = os.WriteFile("/proc/self/comm", []byte(name), 0) }
