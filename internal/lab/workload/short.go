package workload

import (
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"pepd/internal/engine/units"
)

// shortSize is that of a request, and of its answer.
const shortSize = 100

// RoundTrips sends a short message up the flow and one back, n times in a row, and
// returns how long each pair took.
func (s *Session) RoundTrips(f Flow, n int) (Latencies, error) {
	s.spawn(func() error {
		for range n {
			if err := s.answer(f.server); err != nil {
				return err
			}
		}
		return nil
	})
	times := make(Latencies, n)
	for i := range times {
		start := time.Now()
		if err := s.request(f.client, i); err != nil {
			return nil, err
		}
		times[i] = time.Since(start)
	}
	slices.Sort(times)
	return times, nil
}

// Exchanges has all the flows make n round trips at the same time, each with an answer of the given size.
func (s *Session) Exchanges(flows []Flow, n int, size units.Bytes) error {
	return s.each(len(flows), len(flows), func(i int) error {
		f := flows[i]
		for range n {
			if err := s.pass(f.client, f.server, i, shortSize); err != nil {
				return err
			}
			if err := s.pass(f.server, f.client, i, int(size)); err != nil {
				return err
			}
		}
		return nil
	})
}

// Churn opens n connections, some at a time. Each carries one request and its
// answer, and is closed by the server.
func (s *Session) Churn(n int) error {
	const port, atOnce = serverPort + 1, 16
	l, err := s.bed.Server.Listen(port)
	if err != nil {
		return err
	}
	defer func() { _ = l.Close() }()
	for range atOnce {
		s.spawn(func() error { return s.serve(l) })
	}
	s.closed += n
	return s.each(n, atOnce, func(i int) error {
		conn, err := s.bed.Client.Dial(s.ctx, s.bed.Server.AddrPort(s.family, port))
		if err != nil {
			return err
		}
		s.interruptAtEnd(conn)
		if err := s.request(conn, i); err != nil {
			return err
		}
		if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
			return errors.Join(errors.New("a connection did not end cleanly"), err)
		}
		return conn.Close()
	})
}

// Closed returns how many connections Churn has opened and closed.
func (s *Session) Closed() int { return s.closed }

func (s *Session) serve(l *net.TCPListener) error {
	for {
		conn, err := l.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return nil
		}
		if err == nil {
			s.interruptAtEnd(conn)
			err = errors.Join(s.answer(conn), conn.Close())
		}
		if err != nil {
			return fmt.Errorf("server: %w", err)
		}
	}
}

// request sends a message and checks its echo.
func (s *Session) request(conn net.Conn, id int) error {
	return s.pass(conn, conn, id, shortSize)
}

func (s *Session) answer(conn net.Conn) error {
	var message [shortSize]byte
	if _, err := io.ReadFull(conn, message[:]); err != nil {
		return fmt.Errorf("read a request: %w", err)
	}
	_, err := conn.Write(message[:])
	return err
}
