// Penstock as net/http middleware, around a small application.
package main

import (
	"io"
	"log"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/gomodule/redigo/redis"
)

const timeout = 250 * time.Millisecond

func setting(name, otherwise string) string {
	if value := os.Getenv(name); value != "" {
		return value
	}
	return otherwise
}

// The node would cut a long value too, but refuses a command of over 4 MiB.
func valuesOf(request *http.Request) redis.Args {
	const most = 64 * 1024
	values := redis.Args{"ip", request.RemoteAddr, "method", request.Method}
	for name, value := range map[string]string{
		"xff":     strings.Join(request.Header.Values("X-Forwarded-For"), ","),
		"path":    request.RequestURI,
		"host":    request.Host,
		"ua":      request.UserAgent(),
		"referer": request.Referer(),
	} {
		if len(value) > most && name == "xff" {
			value = value[len(value)-most:]
		} else if len(value) > most {
			value = value[:most]
		}
		if value != "" {
			values = append(values, name, value)
		}
	}
	return values
}

type statusRecorder struct {
	http.ResponseWriter
	status int
}

func (recorder *statusRecorder) WriteHeader(status int) {
	recorder.status = status
	recorder.ResponseWriter.WriteHeader(status)
}

func guarded(pool *redis.Pool, inner http.Handler) http.Handler {
	return http.HandlerFunc(func(response http.ResponseWriter, request *http.Request) {
		// A slot lasts only as long as its connection, so the request keeps this one.
		node := pool.Get()
		defer node.Close()

		var verdict, body string
		var status, waitMs int
		var slot int64
		var headers []string
		values := valuesOf(request)
		reply, err := redis.Values(node.Do("CHECK", values...))
		if err == nil {
			_, err = redis.Scan(reply, &verdict, &status, &waitMs, nil, nil, nil, nil, nil,
				&slot, nil, &headers, &body)
		}
		if err != nil {
			log.Print("penstock: ", err)
			inner.ServeHTTP(response, request)
			return
		}
		for i := 0; i+1 < len(headers); i += 2 {
			response.Header().Set(headers[i], headers[i+1])
		}
		if verdict != "allow" {
			response.WriteHeader(status)
			io.WriteString(response, body)
			return
		}

		if slot != 0 {
			defer node.Do("RELEASE", slot)
		}
		time.Sleep(time.Duration(waitMs) * time.Millisecond)
		recorder := &statusRecorder{response, http.StatusOK}
		inner.ServeHTTP(recorder, request)
		node.Do("REPORT", append(values, "status", recorder.status)...)
	})
}

func hello(response http.ResponseWriter, request *http.Request) {
	if request.Header.Get("Authorization") != "Bearer demo" {
		http.Error(response, "Who are you?", http.StatusUnauthorized)
		return
	}
	io.WriteString(response, "Hello\n")
}

func main() {
	socket := setting("PENSTOCK_SOCKET", "/run/penstock/penstock.sock")
	pool := &redis.Pool{MaxIdle: 64, Dial: func() (redis.Conn, error) {
		return redis.Dial("unix", socket, redis.DialConnectTimeout(timeout),
			redis.DialReadTimeout(timeout), redis.DialWriteTimeout(timeout))
	}}
	// Outside authentication, so that guessing passwords is limited too.
	handler := guarded(pool, http.HandlerFunc(hello))
	log.Fatal(http.ListenAndServe("127.0.0.1:"+setting("PORT", "8080"), handler))
}
