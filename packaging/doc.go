// Package packaging owns the deb and rpm recipes, their scripts, the default
// settings, the container image, the dashboard and the rules for Prometheus.
// Its only code is their test.
package packaging
