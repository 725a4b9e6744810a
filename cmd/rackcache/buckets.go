package main

import (
	"errors"

	"rackcache/origin"
)

type bucketFlags struct {
	Origin        []origin.Address `placeholder:"URL" help:"A backing bucket: s3://bucket/prefix?endpoint=…&region=…&path-style=true&profile=…. Repeat it for redundant ones, the nearest first."`
	HedgeQuantile float64          `placeholder:"Q" default:"0.99" help:"A read from a bucket that is slower than this share of reads is raced against another. 0 turns that off. Default: 0.99."`
	FetchAllow    []string         `placeholder:"BUCKET" help:"A bucket that /fetch may read, or a pattern such as media-*. Repeatable. Default: any."`
}

func (f *bucketFlags) validate() error {
	if f.HedgeQuantile >= 0 && f.HedgeQuantile <= 1 {
		return nil
	}
	return errors.New("--hedge-quantile is a number from 0 to 1")
}
