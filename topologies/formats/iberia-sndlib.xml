<?xml version="1.0" encoding="utf-8"?>
<!-- The network of iberia.graphml, without its bandwidth. x is the longitude. -->
<network xmlns="http://sndlib.zib.de/network" version="1.0">
  <networkStructure>
    <nodes coordinatesType="geographical">
      <node id="Madrid"><coordinates><x>-3.7</x><y>40.42</y></coordinates></node>
      <node id="Lisboa"><coordinates><x>-9.14</x><y>38.72</y></coordinates></node>
      <node id="Málaga"><coordinates><x>-4.42</x><y>36.72</y></coordinates></node>
      <node id="Barcelona"><coordinates><x>2.17</x><y>41.39</y></coordinates></node>
    </nodes>
    <links>
      <link id="L1"><source>Madrid</source><target>Lisboa</target></link>
      <link id="L2"><source>Lisboa</source><target>Málaga</target></link>
      <link id="L3"><source>Málaga</source><target>Madrid</target></link>
      <link id="L4"><source>Madrid</source><target>Barcelona</target></link>
    </links>
  </networkStructure>
</network>
