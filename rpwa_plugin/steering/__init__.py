"""The Ryu application and the rules that it installs."""
