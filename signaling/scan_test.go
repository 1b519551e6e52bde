package signaling

import (
	"reflect"
	"strings"
	"testing"
)

const beforeData, afterData = `{"id":"1","type":"message","message":{"recipient":{"type":"session","sessionid":"s"},"data":`, `}}`

// FuzzScannerAgreesWithTheDecoder tries the text as a frame, and as a message's data.
func FuzzScannerAgreesWithTheDecoder(f *testing.F) {
	for _, seed := range []string{
		`{"a":[true,false,null,-0.5,10,{},[]],"b":"\"\\\/\b\f\n\r\t\u00e9\ud83d é"}`, `[[[[]]]]`, `[[[[[]]]]]`, `01`, `1.`, `--1`, `1e5`, `1..1`, `truex`, `[1,]`, `{"a":1,}`, `[1}`,
		`"\x"`, `"\u12g4"`, "\"12345678\x1f\"", "\"1234567\xff\"", `"1234567\"`, `{"a" 1}`, "{} \x00",
		` { "message" : { "data" : {} , "recipient" : { "userid" : "é" , "type" : "user" } } , "type" : "message" } `,
		`{"type":"message","message":{"data":1,"data":{},"recipient":{"type":"room"},"recipient":{"userid":"\u0041"}}}`,
		`{"type":"message","message":{"data":{}},"message":{"recipient":{"type":"call"}}}`, `{"type":"message","message":{"data":null}}` + "\x00",
	} {
		f.Add(seed, uint8(6))
	}
	f.Add("1", uint8(2))
	f.Fuzz(func(t *testing.T, text string, depth uint8) {
		for _, frame := range []string{text, beforeData + text + afterData} {
			if scanned, decoded := scanPlainMessage([]byte(frame), int(depth)), new(ClientFrame); scanned != nil {
				if err := DecodeShallow([]byte(frame), decoded, int(depth)); err != nil || !reflect.DeepEqual(scanned, decoded) {
					t.Fatalf("%s\nscanned: %+v\ndecoded: %+v, %v", frame, scanned.Message, decoded.Message, err)
				}
			}
		}
	})
}

func TestEveryByteOfAStringAtEveryPlace(t *testing.T) {
	for place := range 20 {
		for c := range 256 {
			frame := []byte(beforeData + `"` + strings.Repeat("x", place) + string([]byte{byte(c)}) + `y!"` + afterData)
			if scanned, err := scanPlainMessage(frame, 64), Decode(frame, new(ClientFrame)); (scanned != nil) != (err == nil) {
				t.Fatalf("%q: scanned %v, and the decoder says %v", frame, scanned, err)
			}
		}
	}
}
