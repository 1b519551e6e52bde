package main

import (
	"encoding/xml"
	"fmt"
	"strings"
	"testing"

	. "switchboard/internal/testkit"
)

type xmlNode struct {
	XMLName  xml.Name
	Text     string    `xml:",chardata"`
	Children []xmlNode `xml:",any"`
}

// sameAs reports whether the draft's XML carries a JSON value.
func (n xmlNode) sameAs(value any) bool {
	switch value := value.(type) {
	case Object:
		for _, child := range n.Children {
			if field, present := value[child.XMLName.Local]; !present || !child.sameAs(field) {
				return false
			}
		}
		return len(n.Children) == len(value)
	case []any:
		for i, child := range n.Children {
			if i >= len(value) || child.XMLName.Local != "element" || !child.sameAs(value[i]) {
				return false
			}
		}
		return len(n.Children) == len(value)
	case nil:
		return n.Text == "" && n.Children == nil
	}
	return n.Text == value || n.Text == JSON(value)
}

// The examples of the OCS v2 draft: caller, request, body, status code, data.
const draftExamples = `
admin | POST /cloud/users | userid=Frank&password=contrase%C3%B1a | 201 | {"id":"Frank"}
admin | POST /cloud/users | userid=test&password=contrase%C3%B1a  | 201 | "*"
admin | POST /cloud/users | userid=FRANK&password=contrase%C3%B1a | 409 | null
admin | POST /cloud/users | userid=a%2Fb&password=contrase%C3%B1a | 400 | null
admin | GET /cloud/users | | 200 | {"users":["admin","Frank","test"]}
admin | GET /cloud/users?search=T&limit=1&offset=0 | | 200 | {"users":["test"]}
Frank | GET /cloud/users | | 401 | null
Frank | PUT /cloud/users/Frank | key=email&value=user%40example.org | 200 | null
Frank | PUT /cloud/users/Frank | key=display&value=Hans+User | 200 | null
Frank | PUT /cloud/users/Frank | key=email&value=nonsense | 400 | null
Frank | PUT /cloud/users/Frank | key=quota&value=1GB | 401 | null
admin | PUT /cloud/users/Frank | key=quota&value=100 | 200 | null
Frank | GET /cloud/users/Frank | | 200 | {"email":"user@example.org","enabled":true,"displayname":"Hans User","quota":{"free":100,"used":0,"total":100,"relative":0}}
admin | GET /cloud/users/nobody | | 404 | null
admin | POST /cloud/groups | groupid=Support+staff | 201 | null
admin | POST /cloud/groups | groupid=Support+staff | 409 | null
admin | GET /cloud/groups | | 200 | {"groups":["admin","Support staff"]}
admin | POST /cloud/users/Frank/groups | groupid=Support+staff | 201 | null
Frank | GET /cloud/users/Frank/groups | | 200 | {"groups":["Support staff"]}
admin | GET /cloud/groups/Support%20staff | | 200 | {"users":["Frank"]}
admin | POST /cloud/users/test/subadmin | groupid=Support+staff | 201 | null
admin | GET /cloud/users/test/subadmins | | 200 | ["Support staff"]
admin | GET /cloud/groups/Support%20staff/subadmins | | 200 | {"users":["test"]}
admin | DELETE /cloud/users/test/subadmins | groupid=Support+staff | 204 | null
admin | DELETE /cloud/users/test/subadmins | groupid=Support+staff | 204 | null
admin | DELETE /cloud/users/Frank/groups | groupid=Support+staff | 204 | null
admin | DELETE /cloud/groups/Support%20staff | | 204 | null
admin | DELETE /cloud/groups/Support%20staff | | 204 | null
admin | GET /cloud/apps | | 200 | {"apps":["activity","app_api","federatedfilesharing","files","files_sharing","notifications","privatedata","provisioning_api","spreed"]}
admin | GET /cloud/apps/files | | 200 | {"id":"files","name":"Files","description":"*"}
admin | DELETE /cloud/apps/privatedata | | 204 | null
Frank | GET /privatedata/getattribute/MyStore | | 404 | null
admin | POST /cloud/apps/privatedata | | 200 | null
Frank | POST /privatedata/setattribute/MyStore/MyKey | value=ValueToStore | 200 | null
Frank | POST /privatedata/setattribute/MyStore/AnotherKey | value=AnotherValue | 200 | null
Frank | GET /privatedata/getattribute/MyStore | | 200 | [{"key":"AnotherKey","app":"MyStore","value":"AnotherValue"},{"key":"MyKey"}]
Frank | GET /privatedata/getattribute/MyStore/MyKey | | 200 | [{"key":"MyKey","app":"MyStore","value":"ValueToStore"}]
admin | GET /privatedata/getattribute/MyStore | | 200 | []
Frank | POST /privatedata/deleteattribute/MyStore/MyKey | | 200 | null
Frank | GET /privatedata/getattribute/MyStore/MyKey | | 200 | []
admin | GET /cloud/activity?start=0&count=1 | | 200 | [{"id":1,"subject":"You created test.txt","message":"","file":"/test.txt","link":"*","date":"*"}]
-     | GET /cloud/activity | | 993 | null
admin | POST SHARES | path=test.txt&shareType=0&shareWith=Frank&permissions=1&expireDate=2099-W23-3 | 200 | [{"id":1,"item_type":"file","share_type":0,"share_with":"Frank","path":"/test.txt","permissions":1,"expiration":"2099-06-03","token":null,"uid_owner":"admin","displayname_owner":"admin"}]
admin | POST SHARES | path=test.txt&shareType=2 | 400 | null
admin | POST SHARES | path=nothing&shareType=3 | 404 | null
admin | GET SHARES | | 200 | [{"id":1}]
admin | GET SHARES?path=/&subfiles=true | | 200 | [{"id":1}]
admin | GET SHARES?path=/test.txt&subfiles=true | | 400 | null
Frank | GET SHARES/1 | | 200 | [{"id":1}]
admin | PUT SHARES/1 | permissions=31 | 200 | [{"permissions":19}]
admin | PUT SHARES/1 | | 400 | null
admin | DELETE SHARES/1 | | 204 | null
admin | DELETE SHARES/1 | | 204 | null
-     | POST /cloud/shares | shareWith=test&token=TjuMOB1as7iZ1c6&name=test.txt&remoteId=6&owner=admin&remote=http%3A%2F%2F127.0.0.1:1 | 200 | null
-     | POST /cloud/shares | shareWith=test&token=TjuMOB1as7iZ1c6&name=test.txt&remoteId=6&owner=admin&remote=http%3A%2F%2F127.0.0.1:2 | 400 | null
-     | POST /cloud/shares/6/accept | token=TjuMOB1as7iZ1c6 | 200 | null
-     | POST /cloud/shares/6/decline | token=TjuMOB1as7iZ1c6 | 200 | null
-     | POST /cloud/shares/8/unshare | token=kW1gR9TRKXW9Jwk | 200 | null
-     | POST /cloud/shares/6/unshare | token=TjuMOB1as7iZ1c6 | 200 | null
admin | DELETE /cloud/apps/federatedfilesharing | | 204 | null
-     | POST /cloud/shares/6/accept | token=TjuMOB1as7iZ1c6 | 503 | null
admin | DELETE /cloud/users/Frank | | 204 | null
admin | DELETE /cloud/users/Frank | | 204 | null`

// DraftExamples plays them in JSON here, and in XML on a twin.
func (s *installation) DraftExamples(t *testing.T) {
	twin := install(t, "peers = http://127.0.0.1:1")
	for _, server := range []*installation{s, twin} {
		server.admin.Expect(201, "PUT"+home+"test.txt", "text")
	}
	for line := range strings.Lines(strings.TrimSpace(draftExamples)) {
		cells := strings.Split(strings.Replace(line, "SHARES", "/apps/files_sharing/api/v1/shares", 1), "|")
		for i := range cells {
			cells[i] = strings.TrimSpace(cells[i])
		}
		ask := func(server *installation, accept string) Answer {
			caller := map[string]*Caller{"admin": server.admin, "Frank": server.guest("Frank", "contraseña"), "-": server.guest("", "")}[cells[0]]
			return with(drafty(caller), "Accept", accept).Do(strings.Replace(cells[1], " ", " /ocs/v2.php", 1), cells[2])
		}
		inJSON, inXML := ask(s, "application/json"), ask(twin, "")
		meta := `"status":"fail"`
		if cells[3] < "300" {
			meta = `"status":"ok","message":null`
		}
		envelope := Get(Parse(inJSON.Body), "ocs")
		if inJSON.Status != 200 || !Contains(envelope, fmt.Sprintf(`{"meta":{"statuscode":%s,%s},"data":%s}`, cells[3], meta, cells[4])) {
			t.Errorf("%s: %d %s", line, inJSON.Status, inJSON.Body)
		}
		var document xmlNode
		Must(0, xml.Unmarshal([]byte(inXML.Body), &document))
		if !document.withValuesOf(envelope, "stime", "date", "link").sameAs(envelope) {
			t.Errorf("%s: the XML differs:\n%s\n%s", line, inXML.Body, inJSON.Body)
		}
	}
	Like(t, drafty(s.admin).Expect(200, "GET /v2.php/cloud/activity?count=1", ""), `[{"subject":"You stopped sharing test.txt with Frank"}]`)
	if got := codeOf(drafty(s.guest("test", "contrase\xf1a")).Do("GET"+cloudAPI+"/users/test", "")); got != 401.0 {
		t.Errorf("a password in ISO-8859-1 got %v", got)
	}
	Equal(t, twin.guest("", "").Do("GET /ocs-provider/", "").Body, `{"version":2,"services":{
		"ACTIVITY":{"version":1,"endpoints":{"list":"/ocs/v2.php/cloud/activity"}},
		"PRIVATE_DATA":{"version":1,"endpoints":{"store":"/ocs/v2.php/privatedata/setattribute","read":"/ocs/v2.php/privatedata/getattribute","delete":"/ocs/v2.php/privatedata/deleteattribute"}},
		"PROVISIONING":{"version":1,"endpoints":{"user":"/ocs/v2.php/cloud/users","groups":"/ocs/v2.php/cloud/groups","apps":"/ocs/v2.php/cloud/apps"}},
		"SHARING":{"version":1,"endpoints":{"share":"/ocs/v2.php/apps/files_sharing/api/v1/shares"}}}}`)
}

// withValuesOf copies into the XML the fields that differ between two servers.
func (n xmlNode) withValuesOf(envelope any, names ...string) xmlNode {
	for i, entry := range List(envelope, "data") {
		for _, name := range names {
			for j, field := range n.Children[1].Children[i].Children {
				if field.XMLName.Local == name {
					n.Children[1].Children[i].Children[j].Text = JSON(Get(entry, name))
				}
			}
		}
	}
	return n
}
