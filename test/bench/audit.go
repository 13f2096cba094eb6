package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// tracedCalls are those that the tracer's filter has. strace cannot choose among them by their arguments.
const tracedCalls = "fcntl,flock,?open,openat,openat2,?creat,close,close_range,dup,?dup2,dup3,?unlink,unlinkat,?rename,renameat,renameat2,truncate,ftruncate"

// auditRows measure a traced command beside the same under strace, and untraced.
func auditRows() []row {
	across := func(work string, prepare func(prefix []string) sample) row {
		with := func(name string, prefix ...string) contender {
			return contender{name, func() sample { return prepare(prefix) }}
		}
		quietly := []string{"sh", "-c", `exec "$@" 2>/dev/null`, "-"}
		audit := func(flag string) []string { return append(slices.Clone(quietly), absolute(*rlfs), "audit", flag, "--") }
		return row{"`rlfs audit`: " + work, []contender{
			with("audit", audit("--stacks=on")...),
			with("strace", append(slices.Clone(quietly), "strace", "-f", "--seccomp-bpf", "-o", "/dev/null", "-e", "trace="+tracedCalls)...),
			with("`--stacks=off`", audit("--stacks=off")...),
			with("untraced", quietly...),
		}}
	}
	return []row{across("git clone, 2,000 files", gitClone), across("SQLite transaction, WAL", tracedSQLite("wal")), across("SQLite transaction, journal", tracedSQLite("delete"))}
}

func absolute(name string) string {
	name, err := filepath.Abs(name)
	check(err)
	return name
}

func gitClone(prefix []string) sample {
	origin := root + "/origin"
	if _, err := os.Stat(origin); err != nil {
		for i := range 2000 {
			check(os.MkdirAll(fmt.Sprint(origin, "/", i/50), 0o755))
			check(os.WriteFile(fmt.Sprint(origin, "/", i/50, "/", i), []byte(strings.Repeat(fmt.Sprintln(i), 500)), 0o644))
		}
		const script = `cd "$0" && git init -q && git add . && git -c user.name=bench -c user.email= commit -qm files && git gc -q`
		check(command("sh", "-c", script, origin).Run())
	}
	return program(place{dir: root, source: root}, 1, "", prefix[0], append(prefix[1:], "git", "clone", "-q", origin)...)
}

func tracedSQLite(journal string) func(prefix []string) sample {
	const transactions = 2000
	return func(prefix []string) sample {
		return program(place{dir: root, source: root}, transactions, insertions(journal, transactions), prefix[0], append(prefix[1:], "sqlite3", "-bail", "db")...)
	}
}
