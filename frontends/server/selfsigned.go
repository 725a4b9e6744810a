package server

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"
	"time"

	"rackcache/frontends/auth/textfile"
)

// KeepSelfSigned returns the files of the self-signed certificate in a directory. It makes
// one, for this machine's names and addresses and the given hosts, unless a valid one is there.
func KeepSelfSigned(directory string, hosts ...string) (TLSFiles, error) {
	files := TLSFiles{Certificate: filepath.Join(directory, "self-signed.crt"), Key: filepath.Join(directory, "self-signed.key")}
	if err := os.MkdirAll(directory, 0o700); err != nil {
		return files, err
	}
	// Rewrite holds the directory's lock, so boxes that start together agree on one.
	err := textfile.Rewrite(files.Certificate, func() (string, error) {
		if kept, err := tls.LoadX509KeyPair(files.Certificate, files.Key); err == nil && time.Now().Before(kept.Leaf.NotAfter) {
			return "", errKept
		} else if errors.Is(err, os.ErrPermission) {
			return "", err
		}
		certificate, key, err := signSelf(hosts)
		if err == nil {
			err = writeKey(files.Key, key)
		}
		return string(certificate), err
	})
	if errors.Is(err, errKept) {
		err = nil
	}
	return files, err
}

var errKept = errors.New("the certificate is kept")

func writeKey(path string, key []byte) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC|os.O_SYNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(key)
	return errors.Join(err, file.Close())
}

// signSelf returns a new certificate and its key, in PEM form.
func signSelf(hosts []string) (certificate, key []byte, err error) {
	signer, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	hostName, _ := os.Hostname()
	template := &x509.Certificate{
		// Clients find an authority by its subject, so boxes must differ in it.
		Subject:   pkix.Name{CommonName: "rackcache " + rand.Text()[:8]},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().AddDate(10, 0, 0),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1), net.IPv6loopback},
	}
	addresses, _ := net.InterfaceAddrs() // Without them, it is still good for the names.
	for _, address := range addresses {
		if network, ok := address.(*net.IPNet); ok && network.IP.IsGlobalUnicast() {
			template.IPAddresses = append(template.IPAddresses, network.IP)
		}
	}
	for _, host := range append([]string{"localhost", hostName}, hosts...) {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else if hostForm.MatchString(host) {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	certificate, signError := x509.CreateCertificate(rand.Reader, template, template, signer.Public(), signer)
	key, err = x509.MarshalPKCS8PrivateKey(signer)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), errors.Join(signError, err)
}
