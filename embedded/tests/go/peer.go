// A groupcache peer whose values say who loaded them. Its arguments are the other peers' URLs.
// It prints its own URL, and serves /api?key=K.
package main

import (
	"context"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"

	"github.com/golang/groupcache"
)

func main() {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	own := "http://" + listener.Addr().String()
	groupcache.NewHTTPPool(own).Set(append(os.Args[1:], own)...)
	load := func(_ context.Context, key string, sink groupcache.Sink) error {
		return sink.SetString(own + " " + key)
	}
	scores := groupcache.NewGroup("scores", 1<<20, groupcache.GetterFunc(load))
	http.HandleFunc("/api", func(w http.ResponseWriter, r *http.Request) {
		var value string
		if err := scores.Get(r.Context(), r.URL.Query().Get("key"), groupcache.StringSink(&value)); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		fmt.Fprint(w, value)
	})
	fmt.Println(own)
	log.Fatal(http.Serve(listener, nil))
}
