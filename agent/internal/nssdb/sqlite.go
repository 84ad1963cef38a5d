package nssdb

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
)

// This file writes SQLite's file format for one table with no index. An engine
// would add megabytes to the binary, and a minute to each build of it.

const (
	// pageSize is the largest there is, so that no row overflows its page, and one
	// interior page can list thousands of leaves: more than contract.RunDir holds.
	pageSize = 1 << 16
	// The first page holds the file's header and the schema, the second the table's root.
	fileHeaderSize, rootPage = 100, 2

	leafPage, leafHeaderSize         = 13, 8
	interiorPage, interiorHeaderSize = 5, 12
	cellPointerSize                  = 2
)

// value is a field of a row. The zero value is NULL.
type value struct {
	serialType int
	data       []byte
}

func integer(n int) value { return value{4, number(uint32(n))} }

func text(s string) value { return value{13 + 2*len(s), []byte(s)} }

// blob returns NULL for nil.
func blob(data []byte) value {
	if data == nil {
		return value{}
	}
	return value{12 + 2*len(data), data}
}

type table struct {
	name    string
	columns []string
	rows    [][]value
}

// file returns a database that holds only the table.
func (t table) file() []byte {
	create := fmt.Sprintf("CREATE TABLE %s (%s)", t.name, strings.Join(t.columns, ", "))
	schema := leafCell(1, []value{text("table"), text(t.name), text(t.name), integer(rootPage), text(create)})
	file := slices.Concat(page(leafPage, fileHeaderSize, [][]byte{schema}), t.tree())

	copy(file, "SQLite format 3\x00")
	// The page size, where 1 means 65536; no write-ahead log; no reserved bytes; three constants.
	copy(file[16:], []byte{0, 1, 1, 1, 0, 64, 32, 32})
	const pageCount, schemaFormat, textEncoding, utf8 = 28, 44, 56, 1
	copy(file[pageCount:], number(uint32(len(file)/pageSize)))
	copy(file[schemaFormat:], number(4))
	copy(file[textEncoding:], number(utf8))
	return file
}

// tree returns the table's pages, its root first.
func (t table) tree() []byte {
	var leaves []byte
	var cells, dividers [][]byte
	used := leafHeaderSize
	for i, row := range t.rows {
		cell := leafCell(i+1, row)
		if used+cellPointerSize+len(cell) > pageSize {
			leaves = append(leaves, page(leafPage, 0, cells)...)
			// A full leaf's page number, and the last row in it.
			dividers = append(dividers, appendVarint(number(uint32(rootPage+len(dividers)+1)), i))
			cells, used = nil, leafHeaderSize
		}
		cells, used = append(cells, cell), used+cellPointerSize+len(cell)
	}
	leaves = append(leaves, page(leafPage, 0, cells)...)
	if len(dividers) == 0 {
		return leaves
	}
	root := page(interiorPage, 0, dividers)
	copy(root[leafHeaderSize:], number(uint32(rootPage+len(dividers)+1))) // the last leaf
	return append(root, leaves...)
}

// page has its header at start, then pointers to the cells, which fill it from its end.
func page(kind byte, start int, cells [][]byte) []byte {
	data := make([]byte, pageSize)
	pointers, content := start+leafHeaderSize, pageSize
	if kind == interiorPage {
		pointers = start + interiorHeaderSize
	}
	for i, cell := range cells {
		content -= len(cell)
		copy(data[content:], cell)
		binary.BigEndian.PutUint16(data[pointers+cellPointerSize*i:], uint16(content))
	}
	data[start] = kind
	binary.BigEndian.PutUint16(data[start+3:], uint16(len(cells)))
	binary.BigEndian.PutUint16(data[start+5:], uint16(content)) // 0 means 65536
	return data
}

func leafCell(rowID int, row []value) []byte {
	var types, body []byte
	for _, field := range row {
		types, body = appendVarint(types, field.serialType), append(body, field.data...)
	}
	// The header's length counts itself. With these few columns that is one byte.
	record := slices.Concat([]byte{byte(1 + len(types))}, types, body)
	return append(appendVarint(appendVarint(nil, len(record)), rowID), record...)
}

// appendVarint writes seven bits a byte, the highest first.
func appendVarint(to []byte, n int) []byte {
	start := len(to)
	to = append(to, byte(n&0x7f))
	for n >>= 7; n > 0; n >>= 7 {
		to = slices.Insert(to, start, byte(n&0x7f|0x80))
	}
	return to
}
