package admin

import "time"

// A SettingsState says how the settings in force differ from those that were meant.
type SettingsState struct {
	// ReloadProblem is why the latest reload has failed, or nil.
	ReloadProblem error
	// NeedRestart names the settings that were changed, and that a reload cannot take up.
	NeedRestart []string
	Warnings    []string
	// Each is the nearest of its kind, or zero if there is none.
	CertificateExpiry, TokenExpiry time.Time
}

// WatchSettings gives the status and the metrics their source. It must come before any request.
func (f *Frontend) WatchSettings(describe func() SettingsState) { f.settings = describe }

func (s snapshot) addSettings(state SettingsState) {
	s.gauge("rackcache_reload_failed", "1 if the latest reload has failed, so that older logins or settings are in force.", oneIf(state.ReloadProblem != nil))
	s.gauge("rackcache_settings_needing_restart", "Changed settings that the latest reload could not take up.", int64(len(state.NeedRestart)))
	if !state.CertificateExpiry.IsZero() {
		s.gauge("rackcache_tls_certificate_expiry_timestamp_seconds", "When the first certificate expires that clients depend on.", state.CertificateExpiry.Unix())
	}
	if !state.TokenExpiry.IsZero() {
		s.gauge("rackcache_token_expiry_timestamp_seconds", "When the next token expires that has not been rotated.", state.TokenExpiry.Unix())
	}
}
