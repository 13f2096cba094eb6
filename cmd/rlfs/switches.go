package main

import (
	"errors"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rlfs/rlfs/internal/sys/proc"
)

// parseSwitch also takes what strconv.ParseBool does.
func parseSwitch(word string) (bool, error) {
	switch word = strings.ToLower(word); word {
	case "on", "yes":
		return true, nil
	case "off", "no":
		return false, nil
	}
	on, err := strconv.ParseBool(word)
	if err != nil {
		return false, errors.New("use on or off")
	}
	return on, nil
}

// isSwitchWord leaves out the single characters, which are likelier to be names.
func isSwitchWord(word string) bool {
	_, err := parseSwitch(word)
	return err == nil && len(word) > 1
}

// A plainSwitch is a flag that needs no value. Having no IsBoolFlag, it is shown without one.
type plainSwitch struct{ pflag.Value }

func (s plainSwitch) Set(word string) error {
	on, err := parseSwitch(word)
	if err != nil {
		return err
	}
	return s.Value.Set(strconv.FormatBool(on))
}

// widenSwitches lets each such flag of a command, and of those under it, take every spelling.
func widenSwitches(cmd *cobra.Command) {
	cmd.InitDefaultHelpFlag()
	cmd.InitDefaultVersionFlag()
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		if flag.Value.Type() == "bool" {
			flag.Value = plainSwitch{flag.Value}
		}
	})
	for _, sub := range cmd.Commands() {
		widenSwitches(sub)
	}
}

// opposite is a switch that turns another off.
type opposite struct{ other *bool }

func (opposite) Type() string { return "bool" }

func (opposite) String() string { return "false" }

func (o opposite) Set(word string) error {
	on, err := parseSwitch(word)
	*o.other = !on
	return err
}

// onOff is a flag that needs on or off.
type onOff bool

func (v *onOff) Type() string { return "on|off" }

func (v *onOff) String() string {
	if *v {
		return "on"
	}
	return "off"
}

func (v *onOff) Set(word string) error {
	on, err := parseSwitch(word)
	*v = onOff(on)
	return err
}

// mirrorFlag is auto, on or off.
type mirrorFlag struct{ on, off *bool }

func (mirrorFlag) Type() string { return "auto|on|off" }

func (v mirrorFlag) String() string {
	if !*v.on && !*v.off {
		return "auto"
	}
	return (*onOff)(v.on).String()
}

func (v mirrorFlag) Set(word string) error {
	on, err := parseSwitch(word)
	*v.on = on
	*v.off = !on && err == nil
	if err != nil && !strings.EqualFold(word, "auto") {
		return errors.New("use auto, on or off")
	}
	return nil
}

// globsFlag is a switch that also takes globs.
type globsFlag struct{ globs *[]string }

func (globsFlag) Type() string { return "stringArray" }

func (v globsFlag) String() string { return "[" + strings.Join(*v.globs, ",") + "]" }

func (v globsFlag) Set(word string) error {
	switch on, err := parseSwitch(word); {
	case err != nil || len(word) == 1:
		*v.globs = append(*v.globs, word)
	case on:
		*v.globs = append(*v.globs, "*")
	default:
		*v.globs = nil
	}
	return nil
}

// joinValues attaches a value that follows its flag after a space, where the flag
// needs none. Otherwise the value would become the mount point, and be made.
func joinValues(flags *pflag.FlagSet, args []string) (joined []string, err error) {
	places := 0 // directories so far
	for i := 0; i < len(args); i++ {
		arg := args[i]
		flag := flagOf(flags, args[i])
		switch {
		case arg == "--":
			return append(joined, args[i:]...), nil
		case !strings.HasPrefix(arg, "-"):
			places++
		case flag == nil || i+1 == len(args):
		case flag.NoOptDefVal == "":
			joined = append(joined, arg)
			arg = args[i+1]
			i++
		case !strings.HasPrefix(args[i+1], "-"):
			isValue, err := judgeWord(flag, args[i+1], places)
			if err != nil {
				return nil, err
			}
			if isValue {
				arg = "--" + flag.Name + "=" + args[i+1]
				i++
			}
		}
		joined = append(joined, arg)
	}
	return joined, nil
}

// flagOf returns the flag that an argument names without a value, or nil.
func flagOf(flags *pflag.FlagSet, arg string) *pflag.Flag {
	if name, long := strings.CutPrefix(arg, "--"); long {
		return flags.Lookup(name)
	}
	if len(arg) == 2 && arg[0] == '-' {
		return flags.ShorthandLookup(arg[1:])
	}
	return nil
}

// judgeWord decides whether the word after a flag is its value or a directory.
func judgeWord(flag *pflag.Flag, word string, places int) (isValue bool, err error) {
	keyword := isSwitchWord(word) || flag.Name == "mirror" && strings.EqualFold(word, "auto")
	looksLikeValue := keyword || flag.Name == "mandatory" && strings.ContainsAny(word, "*?[{")
	exists := !proc.Missing(word)
	// After a directory, a bare new name is more likely a mistyped value than a mount point.
	bare := !strings.HasPrefix(word, "/") && !strings.HasPrefix(word, "./") && !strings.HasPrefix(word, "../")
	switch {
	case looksLikeValue && (!exists || places == 2):
		return true, nil
	case looksLikeValue, places > 0 && !exists && bare && flag.Value.Type() != "bool":
		return false, usageError("is %q a value or a directory? Write --%s=%s for the one, or ./%s for the other", word, flag.Name, word, word)
	}
	return false, nil
}
