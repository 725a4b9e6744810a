package main

import (
	"errors"

	"rackcache/frontends/auth"
)

type accessFlags struct {
	AuthFile  filePath   `placeholder:"FILE" help:"Tokens, made by rackcache token add, and bcrypt passwords as in htpasswd."`
	Anonymous *auth.Role `placeholder:"none|read|write" help:"What a client may do without logging in. Default: write, or none with --auth-file."`
	AccessLog bool       `help:"Log each request."`
}

func (f *accessFlags) anonymous() auth.Role {
	switch {
	case f.Anonymous != nil:
		return *f.Anonymous
	case f.AuthFile != "":
		return auth.None
	}
	return auth.Write
}

func (f *accessFlags) validate() error {
	switch {
	case f.anonymous() == auth.Admin:
		return errors.New("--anonymous is none, read or write; an admin must log in")
	case f.anonymous() == auth.None && f.AuthFile == "":
		return errors.New("--anonymous none needs --auth-file, or nobody could use the cache")
	}
	return nil
}
