// Package packaging owns the deb and rpm recipes, their scripts, the default
// settings, the dashboard and the alert rules. Its only code is their test.
package packaging
