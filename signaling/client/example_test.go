package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"switchboard/signaling"
	"switchboard/signaling/client"
)

// Two clients meet in a room.
func Example() {
	ctx := context.Background()
	demo := startDemo() // a server, and the backend of the next example
	defer demo.stop()

	enter := func(name string) *client.Client {
		params, _ := signaling.Encode(map[string]string{"name": name})
		c, err := client.Dial(ctx, demo.serverURL, signaling.Hello{Auth: &signaling.Auth{URL: demo.backendURL, Params: params}}, client.Options{})
		if err != nil {
			log.Fatal(err)
		}
		if _, err := c.Join(ctx, "lobby", ""); err != nil {
			log.Fatal(err)
		}
		return c
	}
	alice, bob := enter("alice"), enter("bob")
	defer alice.Close(ctx)
	defer bob.Close(ctx)

	if err := bob.SendMessage(signaling.Address{Type: signaling.ToRoom}, map[string]string{"text": "Hi!"}); err != nil {
		fmt.Println(err)
	}
	for {
		event, err := alice.Next(ctx)
		switch {
		case errors.Is(err, client.ErrSessionLost):
			fmt.Println("dial and join again:", err)
			return
		case err != nil:
			return
		case event.Kind != client.Received:
			// Interrupted or Resumed: worth showing, but nothing needs to be done.
		case event.Frame.Event != nil:
			for _, member := range event.Frame.Event.Join {
				fmt.Println(member.UserID, "is here")
			}
		case event.Frame.Message != nil:
			fmt.Printf("%s says %s\n", event.Frame.Message.Sender.UserID, event.Frame.Message.Data)
			return
		}
	}
	// Output:
	// alice is here
	// bob is here
	// bob says {"text":"Hi!"}
}
