"""The Kalman filter of Audenaert and Scheel."""
