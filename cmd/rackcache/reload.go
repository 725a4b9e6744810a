package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"rackcache/frontends/admin"
)

// A reloadState is what the status page says of the settings in force.
type reloadState struct {
	problem error
	// needRestart names the settings that differ from those in force.
	needRestart []string
	warnings    []string
}

// reload takes up what can change while the box serves. Each part stands alone, so that a
// mistake in one file does not keep a token in another from being revoked.
func (s *service) reload(started *kong.Context) {
	state := reloadState{needRestart: s.state.Load().needRestart}
	wanted, parsed, err := readSettingsAgain()
	if err != nil {
		wanted = s.settings
	}
	state.problem = errors.Join(err, s.reloadAccess(wanted.Access), s.reloadTLS(*wanted), s.reloadAssets(wanted.Assets))
	if s.runners != nil {
		state.problem = errors.Join(state.problem, s.runners.Reload())
	}
	if state.problem == nil {
		state.needRestart = changedSettings(started, parsed)
	}
	s.admin.SetClientSettings(s.forClients())
	s.publish(state)

	switch {
	case state.problem != nil:
		s.Logger.Error("the reload has failed; what that file held before stays in force; correct it and reload again", "error", state.problem)
	case len(state.needRestart) > 0:
		s.Logger.Warn("reloaded, but some changed settings take effect only at a restart", "settings", strings.Join(state.needRestart, " "))
	default:
		s.Logger.Info("reloaded")
	}
}

func readSettingsAgain() (*settings, *kong.Context, error) {
	line := new(commandLine)
	parsed, err := newParser(line).Parse(os.Args[1:])
	return &line.Serve.settings, parsed, err
}

// reloadAccess can turn logins on, but not off: a settings file that was emptied or cut
// short by accident would let anyone write.
func (s *service) reloadAccess(wanted accessFlags) error {
	if wanted.AuthFile == "" && s.Access.AuthFile != "" {
		wanted.AuthFile, wanted.Anonymous = s.Access.AuthFile, cmp.Or(wanted.Anonymous, s.Access.Anonymous)
	}
	err := s.Gate.Load(string(wanted.AuthFile), wanted.anonymous())
	if err == nil {
		s.Access.AuthFile, s.Access.Anonymous = wanted.AuthFile, wanted.Anonymous
	} else if now := s.Gate.Anonymous(); now != s.Access.anonymous() {
		s.Access.Anonymous = &now
	}
	return err
}

// reloadTLS can change the files, but not whether the ports speak TLS. As with logins, it
// does not stop asking for clients' certificates.
func (s *service) reloadTLS(wanted settings) error {
	if s.TLS == nil {
		return nil
	}
	if !wanted.Network.TLS.enabled() {
		wanted = *s.settings
	}
	wanted.Network.TLS.ClientCA = cmp.Or(wanted.Network.TLS.ClientCA, s.Network.TLS.ClientCA)
	err := s.TLS.Load(s.tlsFiles(&wanted))
	if err == nil {
		s.Network.TLS = wanted.Network.TLS
	}
	return err
}

// changedSettings compares with the settings in force, which are the targets of the first parse's flags.
func changedSettings(started, parsed *kong.Context) (names []string) {
	wanted := settingFlags(parsed)
	for i, flag := range settingFlags(started) {
		if !reflect.DeepEqual(flag.Target.Interface(), wanted[i].Target.Interface()) {
			names = append(names, flag.Name)
		}
	}
	return names
}

// publish logs the warnings about what is now in force, and gives them to the status page.
func (s *service) publish(state reloadState) {
	state.warnings = slices.Concat(s.environment.warnings, s.warnings(s.listening), s.Assets.warnings())
	s.state.Store(&state)
	for _, warning := range s.describeSettings().Warnings {
		s.Logger.Warn(warning)
	}
}

// describeSettings is called for each look at the status, since tokens and certificates
// expire without a reload.
func (s *service) describeSettings() admin.SettingsState {
	state := s.state.Load()
	described := admin.SettingsState{
		ReloadProblem: state.problem, NeedRestart: state.needRestart,
		Warnings: slices.Concat(state.warnings, s.Gate.Warnings()), TokenExpiry: s.Gate.NextExpiry(),
	}
	if s.TLS != nil {
		described.Warnings, described.CertificateExpiry = append(described.Warnings, s.TLS.Warnings()...), s.TLS.Expiry()
	}
	return described
}

// summary is the end of the line that systemctl status shows.
func (r *reloadState) summary() string {
	if r.problem != nil {
		return fmt.Sprint("; the last reload has failed: ", r.problem)
	}
	if len(r.needRestart) > 0 {
		return "; a restart is needed for " + strings.Join(r.needRestart, ", ")
	}
	return ""
}
