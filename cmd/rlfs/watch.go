package main

import (
	"fmt"
	"os"
	"os/signal"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"github.com/rlfs/rlfs/cmd/rlfs/internal/report"
	"github.com/rlfs/rlfs/internal/sys/text"
)

type watcher struct {
	filter   *report.Filter
	pids     []int
	interval time.Duration
	asTable  bool
	shown    string // what the last snapshot in a pipe said
}

func watchCommand() *cobra.Command {
	w := &watcher{}
	cmd := &cobra.Command{
		Use:   "watch [PATH...]",
		Short: "Show the locks live",
		Long: `Show what 'rlfs locks --map' shows, and keep it up to date. The key m switches
between the map and the table, and q quits. Into a pipe or file, it prints a
snapshot whenever the locks have changed.`,
		RunE: w.run,
	}
	addPIDFlag(cmd, &w.pids)
	cmd.Flags().DurationVarP(&w.interval, "interval", "n", 500*time.Millisecond, "how often to look")
	cmd.Flags().BoolVar(&w.asTable, "table", false, "begin with the table, not the map")
	return cmd
}

func (w *watcher) run(_ *cobra.Command, paths []string) (err error) {
	if w.interval < 10*time.Millisecond {
		return usageError("interval %v: use 10ms or more", w.interval)
	}
	if w.filter, err = report.NewFilter(paths, w.pids); err != nil {
		return err
	}
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, unix.SIGINT, unix.SIGTERM, unix.SIGHUP, unix.SIGWINCH)
	keys := make(chan byte)
	show := w.print
	if report.ScreenOf(os.Stdout).Height > 0 && os.Getenv("TERM") != "dumb" {
		show = w.paint
		fmt.Print("\x1b[?1049h\x1b[?25l") // the other screen, without a cursor
		defer fmt.Print("\x1b[?25h\x1b[?1049l")
		if saved, err := term.MakeRaw(0); err == nil {
			defer func() { _ = term.Restore(0, saved) }()
			go readKeys(keys)
		}
	}
	for tick := time.Tick(w.interval); ; {
		if err := show(report.Take(w.filter), report.ScreenOf(os.Stdout)); err != nil {
			return err
		}
		select {
		case <-tick:
		case s := <-signals:
			if s != unix.SIGWINCH {
				return nil
			}
		case key := <-keys:
			const ctrlC, ctrlD = 3, 4
			if key == 'q' || key == ctrlC || key == ctrlD {
				return nil
			}
			w.asTable = w.asTable != (key == 'm')
		}
	}
}

func readKeys(keys chan<- byte) {
	for key := make([]byte, 1); ; keys <- key[0] {
		if _, err := os.Stdin.Read(key); err != nil {
			return
		}
	}
}

func (w *watcher) render(survey *report.Survey, screen report.Screen) string {
	var body string
	for _, problem := range survey.Problems {
		body += screen.Clip(text.Line(problem.Error())) + "\n"
	}
	if w.asTable {
		return body + survey.Table(screen)
	}
	return body + survey.Map(screen)
}

func (w *watcher) print(survey *report.Survey, screen report.Screen) error {
	state := survey.State()
	if state == w.shown {
		return nil
	}
	w.shown = state
	_, err := fmt.Printf("%s  %s\n%s\n", time.Now().Format(time.TimeOnly), survey.Summary(), w.render(survey, screen))
	return err
}

func (w *watcher) paint(survey *report.Survey, screen report.Screen) error {
	title := fmt.Sprintf("%s  %s  (m: map or table, q: quit)", time.Now().Format(time.TimeOnly), survey.Summary())
	lines := strings.Split(screen.Clip(title)+"\n\n"+strings.TrimSuffix(w.render(survey, screen), "\n"), "\n")
	if hidden := len(lines) - screen.Height; hidden > 0 {
		lines = append(lines[:screen.Height-1], screen.Clip(fmt.Sprintf("and %d more lines", hidden+1)))
	}
	// Each line is erased before it is written: after a full line, an erase would take its last cell.
	_, err := fmt.Print("\x1b[H\x1b[K", strings.Join(lines, "\r\n\x1b[K"), strings.Repeat("\r\n\x1b[K", screen.Height-len(lines)))
	return err
}
