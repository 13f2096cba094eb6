package main

import (
	"cmp"
	"os"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

// This file turns the options of -o into flags, and flags back into options.

// ownerOption is the name of --owner among options. mount(8) takes "owner" for one of its own, and never passes it on.
const ownerOption = "lock-owner"

// splitOptions splits at commas, except within double quotes or the braces of a glob.
func splitOptions(list string) (options []string) {
	depth := 0
	start := 0
	quoted := false
	for i, c := range list {
		switch {
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '{':
			depth++
		case c == '}':
			depth--
		case c == ',' && depth <= 0:
			options = append(options, list[start:i])
			start = i + 1
		}
	}
	return append(options, list[start:])
}

// normalizeName lets a flag of 'rlfs mount' be written as its option is.
func normalizeName(_ *pflag.FlagSet, name string) pflag.NormalizedName {
	if name == ownerOption {
		return "owner"
	}
	return pflag.NormalizedName(name)
}

// applyOption sets the flag that an option names, or leaves it to package fs.
func (m *mountFlags) applyOption(flags *pflag.FlagSet, option string) error {
	name, value, hasValue := strings.Cut(option, "=")
	flag := flags.Lookup(strings.ReplaceAll(strings.ToLower(name), "_", "-"))
	switch {
	case flag == nil || flag.Name == "options" || flag.Name == "help":
		m.options.Generic = append(m.options.Generic, option)
		return nil
	case !hasValue && flag.NoOptDefVal == "":
		return usageError("option %s needs a value, as in %s=VALUE", name, name)
	case !hasValue:
		value = flag.NoOptDefVal
	case len(value) >= 2 && value[0] == '"' && value[len(value)-1] == '"':
		value = value[1 : len(value)-1]
	}
	if err := flag.Value.Set(value); err != nil {
		return usageError("option %s: %w", option, err)
	}
	flag.Changed = true
	return nil
}

// applyOptions applies those of -o.
func (m *mountFlags) applyOptions(flags *pflag.FlagSet) error {
	for _, list := range m.list {
		if strings.Count(list, `"`)%2 != 0 {
			return usageError("options %s: a quote is not closed", list)
		}
		for _, option := range splitOptions(list) {
			if err := m.applyOption(flags, option); err != nil {
				return err
			}
		}
	}
	return nil
}

// applyChanges applies the options of remounts, after interpret.
func (m *mountFlags) applyChanges(flags *pflag.FlagSet, changes []string) error {
	for _, option := range changes {
		if err := m.applyOption(flags, option); err != nil {
			return err
		}
	}
	m.options.NoDeadlock = !bool(m.deadlock)
	return nil
}

// A setting is one of rlfs's own options.
type setting struct {
	name string
	// values has the option's present values. It is empty for the default.
	values []string
	// live says that a remount can change it.
	live bool
}

// settings returns every option that bears on a running mount.
func (m *mountFlags) settings() []setting {
	unless := func(usual, value string) []string {
		if value == usual {
			return nil
		}
		return []string{value}
	}
	o := &m.options
	return []setting{
		{ownerOption, o.Owner, true},
		{"deadlock", unless("on", m.deadlock.String()), true},
		{"fair", unless("off", (*onOff)(&o.Fair).String()), true},
		{"poll", unless(defaultPoll.String(), o.Poll.String()), true},
		{"log-level", unless("info", strings.ToLower(m.logLevel)), true},
		{"mandatory", o.Mandatory, false},
		{"mirror", unless("auto", mirrorFlag{&o.Mirror, &o.NoMirror}.String()), false},
		{"passthrough", unless("on", m.passthrough.String()), false},
		{"log-file", unless("", m.logFile), false},
		{"metrics", unless("", m.metrics), false},
		{"shm-prefix", unless("rl", cmp.Or(os.Getenv("RL_SHM_PREFIX"), "rl")), false},
		{"shm-group", unless("", os.Getenv("RL_SHM_GROUP")), false},
	}
}

// givenSettings returns those that the command line has named, even with their default values.
func (m *mountFlags) givenSettings(flags *pflag.FlagSet) []setting {
	return slices.DeleteFunc(m.settings(), func(s setting) bool { return !flags.Changed(s.name) })
}

// options returns the setting as -o takes it.
func (s setting) options() (options []string) {
	for _, value := range s.values {
		options = append(options, s.name+"="+value)
	}
	return options
}

// ownOptions returns those of rlfs's options that differ from their defaults.
func (m *mountFlags) ownOptions() (options []string) {
	for _, s := range m.settings() {
		options = append(options, s.options()...)
	}
	return options
}
