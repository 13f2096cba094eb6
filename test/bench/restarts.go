package main

import (
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/fs"
	"github.com/rlfs/rlfs/internal/keeper"
	"github.com/rlfs/rlfs/internal/mounts"
)

func restartRows(p *places) []row {
	return []row{
		{"Keeper: pause after kill -9, 1,000 open files", []contender{pause(1000, func(path string) { openFD(path) })}},
		{"Keeper: the same, each locked", []contender{pause(1000, func(path string) { byKernel(path)(unix.F_WRLCK, 0) })}},
		{"Keeper: the same, 100,000 known files", []contender{pause(100_000, func(path string) { check(unix.Mknod(path, unix.S_IFREG|0o666, 0)) })}},
		across("Keeper: lock and unlock", lockAndUnlock, p.kept, p.embedded),
		across("Keeper: open and close", reopen(false), p.kept, p.embedded),
		across("Keeper: create and remove", create, p.kept, p.embedded),
	}
}

// serveEmbedded is the default mount without a keeper.
func serveEmbedded(source, dir string) {
	server, err := fs.Mount(fs.Options{Source: source, Dir: dir, Poll: 50 * time.Microsecond})
	check(err)
	<-server.Done()
}

func (p place) server() int {
	mount, err := mounts.At(p.dir)
	check(err)
	for {
		status, err := keeper.GetStatus(*mount)
		check(err)
		if status.Server != 0 {
			return status.Server
		}
	}
}

// pause samples the time from a kill of the server until a request has been answered.
func pause(files int, use func(path string)) contender {
	return contender{"", func() sample {
		p := mountRlfs("", "--log-file="+os.DevNull)
		cleanup(p.end)
		for i := range files {
			if i%1000 == 0 {
				check(os.Mkdir(fmt.Sprint(p.dir, "/", i/1000), 0o755))
			}
			use(fmt.Sprint(p.dir, "/", i/1000, "/", i))
		}
		return func() float64 {
			server := p.server()
			time.Sleep(*slice)
			start := time.Now()
			check(unix.Kill(server, unix.SIGKILL))
			check(unix.Statfs(p.dir, &unix.Statfs_t{}))
			return float64(time.Since(start))
		}
	}}
}

func create(p place) sample {
	path := p.path()
	return timed(func() {
		fd, err := unix.Open(path, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, 0o666)
		check(err)
		check(unix.Close(fd))
		check(unix.Unlink(path))
	})
}
