package report

import (
	"cmp"
	"os"
	"strings"

	"github.com/mattn/go-runewidth"
	"golang.org/x/term"
)

// Screen is where output goes. Width and Height are 0 for a pipe or file, where nothing is cut short.
type Screen struct {
	Width, Height int
	color, utf8   bool
}

// ScreenOf looks at a file and the environment.
func ScreenOf(out *os.File) Screen {
	locale := strings.ToUpper(cmp.Or(os.Getenv("LC_ALL"), os.Getenv("LC_CTYPE"), os.Getenv("LANG")))
	s := Screen{utf8: strings.Contains(locale, "UTF-8") || strings.Contains(locale, "UTF8")}
	if width, height, err := term.GetSize(int(out.Fd())); err == nil {
		s.Width = cmp.Or(width, 80)
		s.Height = cmp.Or(height, 24)
		s.color = os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
	}
	return s
}

// The colours, as SGR parameters.
const (
	bold   = "1"
	dim    = "2"
	red    = "31"
	green  = "32"
	yellow = "33"
)

func (s Screen) paint(color, text string) string {
	if !s.color || color == "" || text == "" {
		return text
	}
	return "\x1b[" + color + "m" + text + "\x1b[0m"
}

func (s Screen) ellipsis() string { return choose(s.utf8, "…", "~") }

// Clip cuts a line without colours to the screen's width.
func (s Screen) Clip(line string) string {
	if s.Width == 0 {
		return line
	}
	return s.head(line, s.Width)
}

func (s Screen) head(text string, width int) string {
	if width <= 0 {
		return ""
	}
	return runewidth.Truncate(text, width, s.ellipsis())
}

// tail keeps the end of a text, which is what tells paths apart.
func (s Screen) tail(text string, width int) string {
	if over := runewidth.StringWidth(text) - width; over > 0 && width > 0 {
		return runewidth.TruncateLeft(text, over+1, s.ellipsis())
	}
	return s.head(text, width)
}
