// Package nssdb makes Chromium trust certificates, with no help from the image.
//
// Chromium reads neither the system's bundle nor any variable, and its headless
// shell reads no policy either. What every build reads is the NSS database in the
// user's home. That one is the user's, so the certificates go in a second,
// read-only database (Build), which the user's is told to load (Register).
package nssdb

import (
	"crypto/md5"
	"crypto/sha1"
	"encoding/asn1"
	"encoding/binary"
	"encoding/pem"
	"errors"
	"fmt"
)

// FileName is what NSS calls the database in its folder.
const FileName = "cert9.db"

// attribute is the number of a PKCS #11 attribute.
type attribute uint32

const (
	attrClass           attribute = 0x0
	attrToken           attribute = 0x1
	attrPrivate         attribute = 0x2
	attrLabel           attribute = 0x3
	attrValue           attribute = 0x11
	attrCertificateType attribute = 0x80
	attrIssuer          attribute = 0x81
	attrSerialNumber    attribute = 0x82
	attrSubject         attribute = 0x101
	attrID              attribute = 0x102
	attrServerAuth      attribute = 0xce536358
	attrClientAuth      attribute = 0xce536359
	attrCodeSigning     attribute = 0xce53635a
	attrEmail           attribute = 0xce53635b
	attrStepUp          attribute = 0xce536360
	attrSHA1            attribute = 0xce5363b4
	attrMD5             attribute = 0xce5363b5
)

// The values of those attributes.
var (
	no, yes          = []byte{0}, []byte{1}
	classCertificate = number(1)
	classTrust       = number(0xce534353)
	typeX509         = number(0)
	trustedIssuer    = number(0xce534352)
	notTrusted       = number(0xce534353)
)

func number(n uint32) []byte { return binary.BigEndian.AppendUint32(nil, n) }

// attributes are the table's columns: all that NSS may ask of a certificate or its
// trust. NSS cannot add a missing column to a read-only database.
var attributes = func() (all []attribute) {
	for _, span := range [][2]attribute{
		{0x0, 0x3}, {0x10, 0x12}, {0x80, 0x8c}, {0x90, 0x90}, {0x100, 0x102}, {0x110, 0x111}, {0x170, 0x172}, // standard
		{0xce534351, 0xce534358}, {0xce534372, 0xce534374}, {0xce536351, 0xce536360}, {attrSHA1, attrMD5}, // NSS's own
	} {
		for a := span[0]; a <= span[1]; a++ {
			all = append(all, a)
		}
	}
	return all
}()

type object map[attribute][]byte

// Build returns a database that trusts each certificate in the PEM text to vouch
// for servers. It leaves out those that it cannot hold, and then returns an error
// beside a database of the rest.
func Build(text []byte) ([]byte, error) {
	columns := []string{"id"}
	for _, a := range attributes {
		columns = append(columns, fmt.Sprintf("a%x", uint32(a)))
	}
	table := table{name: "nssPublic", columns: columns}
	var failures error
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		objects, err := describe(block.Bytes)
		failures = errors.Join(failures, err)
		for _, object := range objects {
			row := []value{integer(len(table.rows) + 1)}
			for _, a := range attributes {
				row = append(row, blob(object[a]))
			}
			table.rows = append(table.rows, row)
		}
	}
	return table.file(), failures
}

// maxCertificate lets a row, which holds parts of a certificate twice, fit in a page.
const maxCertificate = 30 << 10

// describe returns a certificate's object and that of its trust. It reads only
// the fields that it needs, as package x509 refuses some old roots.
func describe(der []byte) ([]object, error) {
	if len(der) > maxCertificate {
		return nil, fmt.Errorf("a certificate of %d bytes is over the limit of %d", len(der), maxCertificate)
	}
	var certificate struct {
		Signed struct {
			Version                                      int `asn1:"optional,explicit,tag:0"`
			Serial, Algorithm, Issuer, Validity, Subject asn1.RawValue
		}
	}
	if _, err := asn1.Unmarshal(der, &certificate); err != nil {
		return nil, fmt.Errorf("read a certificate: %w", err)
	}
	issuer, serial := certificate.Signed.Issuer.FullBytes, certificate.Signed.Serial.FullBytes
	sumSHA1, sumMD5 := sha1.Sum(der), md5.Sum(der) // NSS finds the trust by these
	return []object{{
		attrClass: classCertificate, attrToken: yes, attrPrivate: no, attrIssuer: issuer, attrSerialNumber: serial,
		attrLabel: fmt.Appendf(nil, "%x", sumSHA1), attrID: sumSHA1[:],
		attrCertificateType: typeX509, attrSubject: certificate.Signed.Subject.FullBytes, attrValue: der,
	}, {
		attrClass: classTrust, attrToken: yes, attrPrivate: no, attrIssuer: issuer, attrSerialNumber: serial,
		attrSHA1: sumSHA1[:], attrMD5: sumMD5[:], attrStepUp: no,
		attrServerAuth: trustedIssuer, attrClientAuth: notTrusted, attrCodeSigning: notTrusted, attrEmail: notTrusted,
	}}, nil
}
